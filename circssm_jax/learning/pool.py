"""How far each member of an outlook's pool is trusted, by lead, from held-out blocks."""

import functools
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from circssm_jax import tuned
from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU
from circssm_jax.data.inputs import AHEAD, PAST
from circssm_jax.filtering import hmm
from circssm_jax.habits.cycles import Cycles
from circssm_jax.learning.leads import Record
from circssm_jax.model.timeline import Timeline
from circssm_jax.outlook import harmonics, linear, mixture, persistence, setting
from circssm_jax.outlook.blend import (
    FILTER,
    HARMONIC,
    LINEAR,
    PERSISTENCE,
    Outlook,
    Question,
    knots,
)
from circssm_jax.tracker.grid_model import FilterInputs, GridModel, consensus

_HELD_ORIGINS, _SETTLING = 500, 20


class Course(NamedTuple):
    """A model whose filter is trained, with the steps that it learned from."""

    trained: GridModel
    timeline: Timeline
    inputs: FilterInputs
    cycles: Cycles  # those that the outlook follows


def _best_shares(densities: np.ndarray, prior: np.ndarray, worth: float) -> np.ndarray:
    """The mixture of (case, member) densities, by EM, if all the cases are `worth` so many."""
    shares, densities = prior / prior.sum(), densities[np.isfinite(densities).all(axis=1)] + 1e-12
    for _ in range(100 if len(densities) else 0):
        shares = worth * shares * (densities / (densities @ shares)[:, None]).mean(axis=0) + prior
        shares /= shares.sum()
    return shares


def _at_truth(outlook: Outlook, asked: Question, truth: np.ndarray, rounding: float) -> np.ndarray:
    """(origin, lead, member): the readings' density by each network, then by the other two."""
    angles = np.nan_to_num(truth)[..., None] + rounding * np.array([-1, 0, 1]) / 3
    read, flow, _ = outlook.read(asked)
    each = [mixture.density(weights, read, angles) for weights in outlook.networks]
    each.append(linear.projected_normal(*flow, angles))
    each.append(outlook.persisting(asked, angles))
    return np.stack(each, -1).mean(axis=-2) + 0 * truth[..., None]


def _filter_at_truth(
    course: Course, origins: np.ndarray, leads: np.ndarray, truth: np.ndarray
) -> np.ndarray:
    """(origin, lead): the filter's own density of the readings; 0 beyond its leads."""
    trained, _, inputs, _ = course
    near, beliefs = leads[leads <= tuned.FILTERED_LEADS], []
    for block in np.split(origins, 1 + np.flatnonzero(np.diff(origins) > 8 * _SETTLING)):
        first = max(block[0] - _SETTLING, 0)
        beliefs.append(
            hmm.filtered(trained.chain(inputs.take(np.arange(first, block[-1] + 1))))[block - first]
        )
    states = trained.predict(inputs, origins + 1, np.vstack(beliefs), near[-1])[:, near - 1]
    states, rows = states.reshape(-1, states.shape[-1]), (origins[:, None] + near).ravel()
    if len(inputs.channels) == 1:
        emission = trained.emission(inputs, 0).take(rows, origins.repeat(len(near)))
        density = emission.rounded(emission.reading_density(states, 720, 0))
    else:
        density = grids.refined(states, 720)
    found = np.zeros(truth.shape)
    found[:, : len(near)] = grids.at(density, np.nan_to_num(truth[:, : len(near)]).ravel()).reshape(
        len(origins), -1
    )
    return found


def _spreads(angles: np.ndarray, leads: np.ndarray, rounding: float) -> np.ndarray:
    """(knot, cell): persistence's error. Changes over a long lead overlap, and so count less."""
    found = [
        persistence.error_density(angles[lead:] - angles[:-lead], rounding, 1 / lead)
        for lead in leads[:-1]
    ]
    return np.array([*found, np.full(grids.CELLS, 1 / TAU)], np.float32)


def _spells(flow: np.ndarray, expected: np.ndarray) -> float:
    """How many independent spells of weather the flows hold.

    It is their variance over that of the mean of what was not `expected`.
    """
    known = np.isfinite(flow)
    misses = np.where(known, flow - expected - (flow - expected)[known].mean(), 0)
    sums = np.fft.ifft(np.abs(np.fft.fft(misses, 2 * len(flow))) ** 2)[: len(flow)].real
    lasting = 2 * sums[: max(np.argmax(sums <= 0), 1)].sum() - sums[0]
    return float(known.sum() ** 2 * np.var(flow[known]) / (lasting + 1e-9)) + 1e-9


def _moved(shares: np.ndarray, member: int, part: np.ndarray | float) -> np.ndarray:
    """(knot, member): the shares, with this part of each knot's given to one member outright."""
    return shares + np.reshape(part, (-1, 1)) * ((np.arange(shares.shape[1]) == member) - shares)


def _hedged(
    shares: np.ndarray, leads: np.ndarray, spells: float, steps: int, sturdy: int | None
) -> np.ndarray:
    """The shares, moved to persistence, and at first to any `sturdy` member too.

    Among few spells, held-out blocks share their weather with the rows around them, and flatter
    whatever has learned it.
    """
    to_sturdy, to_persistence = tuned.MOST_HEDGE / (1 + (spells / np.array(tuned.FEW_SPELLS)) ** 2)
    if sturdy is not None:
        shares = _moved(shares, sturdy, to_sturdy * (shares[:, FILTER] > 0))
    into_spell = leads / (leads + tuned.EARLY_IN_SPELL * steps / spells)
    return _moved(shares, PERSISTENCE, to_persistence * into_spell)


def _for_a_tide(shares: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """The shares at these leads, moved to the linear model, and later to its harmonics alone."""
    shares = _moved(shares, LINEAR, tuned.TIDE_LINEAR_SHARE)
    return _moved(shares, HARMONIC, hours / (hours + tuned.TIDE_HALF_HOURS))


def pooled(outlook: Outlook, course: Course, record: Record, held: np.ndarray) -> Outlook:
    """The outlook with the networks' votes and the pool's shares that suit the held-out steps."""
    leads, angles = knots(outlook.horizon), consensus(course.inputs.channels)
    origins = np.flatnonzero(held[1:] & np.isfinite(angles[:-1]))
    origins = origins[origins + leads[-1] < len(angles)][:: len(origins) // _HELD_ORIGINS + 1]
    origins = origins if len(origins) else np.zeros(1, int)
    rows, prior = origins[:, None] + leads, np.array(tuned.POOL_PRIOR)
    truth, asked = np.where(held[rows], angles[rows], np.nan), record.question(origins, leads)
    filtered = _filter_at_truth(course, origins, leads, truth)
    outlook = replace(outlook, spreads=_spreads(angles, leads, record.rounding))
    flow, now = (
        setting.flow_of(angles, course.timeline.speed),
        outlook.setting.at_present(record.prospect),
    )
    informed = _at_truth(outlook, asked, truth, record.rounding)
    networks = informed[..., :-2]
    votes = _best_shares(
        networks.reshape(-1, networks.shape[-1]), np.ones(networks.shape[-1]), held.sum() / 4
    )

    @functools.cache
    def pool(lacking: tuple[str, ...]) -> np.ndarray:
        """(knot, member): the shares without these kinds of input."""
        question = asked.without(outlook.setting, lacking)
        each = _at_truth(outlook, question, truth, record.rounding) if lacking else informed
        far = question.far(outlook.setting)._replace(leads=question.leads[:, :1])
        each[:, -1:] = _at_truth(outlook, far, truth[:, :1], record.rounding)
        members = np.stack([filtered, each[..., :-2] @ votes, each[..., -2], each[..., -1]], -1)
        shares = np.zeros(members.shape[1:])
        for place, lead in enumerate(leads):
            able = np.arange(len(prior)) >= FILTER + (
                lead > min(tuned.FILTERED_LEADS, outlook.horizon)
            )
            shares[place, able] = _best_shares(
                members[:, place, able], prior[able], held.sum() / lead**0.5 / 2
            )
        spells = _spells(flow, now.harmonic if set(lacking) & set(AHEAD) else now.expected)
        # The filter knows neither the tides nor the inputs.
        sturdy = FILTER if len(lacking) == len(outlook.roles) else None
        shares = np.pad(shares, ((0, 0), (0, 1)))
        if not outlook.setting.harmonics.tidal:
            return _hedged(shares, leads, spells, len(flow), sturdy)
        hours = leads * np.diff(harmonics.clock(course.timeline)).mean()
        return _for_a_tide(_hedged(shares, leads, spells, len(flow), LINEAR), hours)

    lacking = (
        [role for role in (*past, *ahead) if role in outlook.roles]
        for past, ahead in product((PAST, ()), (AHEAD, ()))
    )
    shares = np.array([pool(tuple(own)) for own in lacking])
    return replace(outlook, votes=votes, shares=shares.reshape(2, 2, *shares.shape[1:]))
