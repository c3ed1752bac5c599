"""Learning the outlook's networks: all leads at once, with inputs and readings hidden at random."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import tuned
from circssm_jax.data.inputs import AHEAD, PAST
from circssm_jax.habits.memory import Past
from circssm_jax.learning.optimiser import ROUND, Outcome, Task, descend, minimise
from circssm_jax.outlook import mixture
from circssm_jax.outlook.blend import FORGOTTEN, Outlook, Question
from circssm_jax.outlook.linear import Linear
from circssm_jax.outlook.setting import Prospect, Situation
from circssm_jax.running.hardware import on_cores
from circssm_jax.xla import with_fusion_emitters

_ORIGINS, _LEADS = 128, 4  # in a batch, and from each origin
_MOST_ROUNDS = 24  # of distinct cases; making one costs more than a round of descent


class Record(NamedTuple):
    """A station's steps. `past` and `situation` hold what was known once each had been read."""

    past: Past  # standardised
    situation: Situation
    prospect: Prospect
    angles: np.ndarray  # NaN where they may not be learned from
    rounding: float

    def question(self, origins: np.ndarray, leads: np.ndarray) -> Question:
        """With every input."""
        situation = self.situation.take(origins)
        kept, leads = np.ones_like(situation.present), leads + 0 * origins[:, None]
        return Question(self.past.take(origins), situation, self.prospect, origins, leads, kept)


def _log_i0e(kappa: Array) -> Array:
    """To within 0.006, after Olivares, Martin and Valero (2018)."""
    square = kappa**2
    ratio = (1 + jnp.exp(-2 * kappa)) / 2 * (1 + 0.24273 * square) / (1 + 0.43023 * square)
    return jnp.log(ratio / jnp.sqrt(jnp.sqrt(1 + square / 4)))


@with_fusion_emitters
def _round(
    carry: tuple, batches: Any, schedule: Array, rate: Any, decay: Any, blur: Array
) -> tuple:
    def loss(weights: mixture.Weights, batch: tuple) -> Array:
        origin, target, sharpness, along, across, counts = batch
        cos, sin, kappa, share = mixture.peaks(weights, origin, target, sharpness, jnp)
        kappa = kappa / (1 + kappa * blur)  # rounding adds its variance
        each = share * jnp.exp(kappa * (cos * along + sin * across - 1) - _log_i0e(kappa))
        return -(counts * jnp.log(each.sum(axis=-1) + 1e-4)).mean()

    return descend(loss, carry, batches, schedule, rate, decay)


def _hidden(
    outlook: Outlook, record: Record, origins: np.ndarray, rng: np.random.Generator
) -> Question:
    """Random cases. Some have lost the station's last readings, some an input or all of a kind."""
    setting, horizon, steps = outlook.setting, outlook.horizon, len(record.angles)
    count = len(origins)
    gapped, far = rng.random((2, count)) < np.array(tuned.HIDDEN_OWN)[:, None]
    lost = np.minimum(gapped * (2.0 * horizon) ** rng.random(count), origins).astype(int)
    leads = (
        (((horizon + 1.0) ** tuned.LEAD_POWER - 1) * rng.random((count, _LEADS)) + 1)
        ** (1 / tuned.LEAD_POWER)
    ).astype(int)
    leads[:, :2] *= lost[:, None] == 0  # the present itself, which fills a gap
    asked = record.question(origins, np.minimum(leads, steps - 1 - origins[:, None]))
    earlier, kept = record.situation.take(origins - lost), asked.kept
    values = np.where(setting.columns.reads_angle, earlier.values, asked.situation.values)
    if setting.sources:
        roles = np.array([(*PAST, *AHEAD).index(one.role) for one in setting.sources])
        whole_kind, some, all_of_them = tuned.HIDDEN_INPUTS
        kept &= (rng.random((count, 4)) > whole_kind)[:, roles] & (
            rng.random((count, 1)) > all_of_them
        )
        patterns = rng.random((8, len(roles))) > rng.uniform(0.1, 0.7, (8, 1))
        kept &= patterns[rng.integers(8, size=count)] | (rng.random((count, 1)) > some)
    gap = np.where(far, FORGOTTEN, earlier.gap + lost)
    situation = Situation(values, asked.situation.present & ~far[:, None], gap)
    return asked._replace(past=record.past.take(origins - lost), situation=situation, kept=kept)


def learn_networks(
    outlook: Outlook,
    folds: Sequence[tuple[np.ndarray, Linear]],
    record: Record,
    decays: Sequence[float],
    iterations: int,
    rng: np.random.Generator,
    report: Callable,
) -> list[Outcome]:
    """A network for each decay. All draw on one stock of cases, each with its own noise.

    A case has the linear forecast of the fold that did not see it, or it would be trusted too much.
    """
    readings = np.isfinite(record.angles).sum()
    count = int(min(tuned.CASES_A_READING * readings, _MOST_ROUNDS * ROUND * _ORIGINS))
    origins = rng.choice(np.flatnonzero(np.isfinite(record.angles[1:])), count)

    def made(own: Linear, origins: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        asked = _hidden(outlook, record, origins, rng)
        read, truth = (
            replace(outlook, linear=own).read(asked)[0],
            record.angles[origins[:, None] + asked.leads],
        )
        turn = np.exp(1j * np.nan_to_num(truth))[..., None].astype(np.complex64) * read.bases.conj()
        counts = np.isfinite(truth) & (asked.leads + asked.situation.gap[:, None] > 0)
        return [one.astype(np.float32) for one in (*read[:3], turn.real, turn.imag, counts)]

    jobs = [
        (own, origins[inside[origins]], one)
        for (inside, own), one in zip(folds, rng.spawn(len(folds)), strict=True)
    ]
    stock = on_cores(lambda job: made(*job), [job for job in jobs if len(job[1])])
    cases = [*map(np.concatenate, zip(*stock, strict=True))]
    size = ROUND * _ORIGINS * cases[0].shape[1]
    noise = tuned.OUTLOOK_JITTER * rng.standard_normal(2 * size, np.float32)

    def task_for(decay: float, rng: np.random.Generator) -> Task:
        def draw() -> Any:
            chosen, first = rng.integers(count, size=(ROUND, _ORIGINS)), rng.integers(size)
            batches = [values.take(chosen, axis=0) for values in cases]
            batches[0] += noise[first : first + size].reshape(batches[0].shape)
            return tuple(batches)

        start = mixture.initial(rng, cases[0].shape[-1], cases[1].shape[-1])
        decays = {name: 0.0 if name.endswith("bias") else decay for name in start}
        blur = np.float32(record.rounding**2 / 12)
        return Task(
            start,
            draw,
            np.asarray(blur),
            dict.fromkeys(start, tuned.LEARNING_RATES["outlook"]),
            decays,
        )

    tasks = [*map(task_for, decays, rng.spawn(len(decays)))]
    return minimise(_round, tasks, iterations, "float32", report)
