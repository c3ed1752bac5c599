"""How far each member of an outlook's pool is trusted, by lead, from held-out blocks."""

import functools
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from circssm_jax import tuned
from circssm_jax.circular import grids
from circssm_jax.data.inputs import AHEAD, PAST
from circssm_jax.filtering import hmm
from circssm_jax.habits.cycles import Cycles
from circssm_jax.learning.leads import Record
from circssm_jax.model.timeline import Timeline
from circssm_jax.outlook import linear, mixture, persistence, setting
from circssm_jax.outlook.blend import FILTER, LINEAR, PERSISTENCE, Outlook, Question, knots
from circssm_jax.tracker.grid_model import FilterInputs, GridModel, consensus

_HELD_ORIGINS, _SETTLING, _MOST_CHANGES = 500, 20, 4000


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
    """(knot, component): the mixture that fits the changes over each lead; the last is uniform."""
    # A component narrower than the rounding would only fit the rounding.
    prior = (persistence.CONCENTRATIONS * rounding**2 < 12) / len(persistence.CONCENTRATIONS)
    every, found = len(angles) // _MOST_CHANGES + 1, []
    for lead in leads[:-1]:
        changes = (angles[lead:] - angles[:-lead])[::every]
        worth = np.isfinite(changes).sum() * every / lead
        found.append(_best_shares(persistence.components(changes), prior, worth))
    return np.vstack([*found, persistence.CONCENTRATIONS == 0])


def _spells(flow: np.ndarray, expected: np.ndarray) -> float:
    """How many independent spells of weather the flows hold.

    It is their variance over that of the mean of what was not `expected`.
    """
    known = np.isfinite(flow)
    misses = np.where(known, flow - expected - (flow - expected)[known].mean(), 0)
    sums = np.fft.ifft(np.abs(np.fft.fft(misses, 2 * len(flow))) ** 2)[: len(flow)].real
    lasting = 2 * sums[: max(np.argmax(sums <= 0), 1)].sum() - sums[0]
    return float(known.sum() ** 2 * np.var(flow[known]) / (lasting + 1e-9)) + 1e-9


def _hedged(
    shares: np.ndarray, leads: np.ndarray, spells: float, steps: int, sturdy: int | None
) -> np.ndarray:
    """(knot, member): the shares, moved to persistence, and at first to a `sturdy` member too.

    Among few spells, held-out blocks share their weather with the rows around them, and flatter
    whatever has learned it.
    """
    into_spell = leads / (leads + tuned.EARLY_IN_SPELL * steps / spells)
    reaches = (shares[:, FILTER] > 0) * (sturdy is not None), into_spell
    for member, reach, few in zip((sturdy, PERSISTENCE), reaches, tuned.FEW_SPELLS, strict=True):
        hedge = (reach * tuned.MOST_HEDGE / (1 + (spells / few) ** 2))[:, None]
        shares = (1 - hedge) * shares + hedge * (np.arange(shares.shape[1]) == member)
    return shares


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
    networks = _at_truth(outlook, asked, truth, record.rounding)[..., :-2]
    votes = _best_shares(
        networks.reshape(-1, networks.shape[-1]), np.ones(networks.shape[-1]), held.sum() / 4
    )

    @functools.cache
    def pool(lacking: tuple[str, ...]) -> np.ndarray:
        """(knot, member): the shares without these kinds of input."""
        question = asked.without(outlook.setting, lacking)
        each = _at_truth(outlook, question, truth, record.rounding)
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
        return _hedged(
            shares, leads, spells, len(flow), LINEAR if outlook.setting.harmonics.tidal else sturdy
        )

    lacking = (
        [role for role in (*past, *ahead) if role in outlook.roles]
        for past, ahead in product((PAST, ()), (AHEAD, ()))
    )
    shares = np.array([pool(tuple(own)) for own in lacking])
    return replace(outlook, votes=votes, shares=shares.reshape(2, 2, *shares.shape[1:]))
