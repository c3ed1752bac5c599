"""Learning an `Outlook`: its inputs, its shrinkage and its pool are chosen on held-out blocks."""

import functools
from collections.abc import Callable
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
from circssm_jax.learning import screening
from circssm_jax.learning.leads import Record, learn_networks
from circssm_jax.learning.optimiser import Outcome
from circssm_jax.model.timeline import Timeline
from circssm_jax.outlook import linear, mixture, setting
from circssm_jax.outlook.blend import FILTER, Outlook, Question, knots
from circssm_jax.outlook.sources import Source
from circssm_jax.tracker.grid_model import FilterInputs, GridModel, consensus

_MOST_HELD, _HELD_ORIGINS, _SETTLING = 3000, 500, 20


class Course(NamedTuple):
    """A model whose filter is trained, with the steps that it learned from."""

    trained: GridModel
    timeline: Timeline
    inputs: FilterInputs
    cycles: Cycles  # those that the outlook follows


def held_blocks(steps: int) -> np.ndarray:
    """Which of the early lesson's steps are held out: long blocks, spread evenly."""
    length = min(tuned.VALIDATION_SHARE * steps, _MOST_HELD)
    blocks = int(np.clip(length // tuned.VALIDATION_BLOCK, 2, 12))
    return np.abs(np.arange(steps) * blocks / steps % 1 - 0.6) < length / steps / 2


def _prepared(
    course: Course, sources: tuple[Source, ...], hidden: np.ndarray | bool
) -> tuple[setting.Setting, Record, np.ndarray]:
    """The setting fitted without the `hidden` steps, the record under it, and the flows."""
    (trained, timeline, inputs, cycles), angles = course, consensus(course.inputs.channels)
    assert inputs.past is not None and inputs.waves is not None
    flow = np.where(hidden, np.nan, setting.flow_of(angles, timeline.speed))
    own, prospect = setting.fit(sources, timeline, inputs.waves, flow, cycles)
    situation = own.recall({}, timeline, prospect, angles)[0]
    past = trained.standardised(inputs.past.take(slice(1, None)))
    rounding = trained.rounding * (len(inputs.channels) == 1)
    return own, Record(past, situation, prospect, np.where(hidden, np.nan, angles), rounding), flow


def _screened(course: Course, horizon: int) -> tuple[Source, ...]:
    offered = (Source.of(*pair, course.timeline.step) for pair in course.timeline.inputs.items())
    if not (sources := tuple(one for one in offered if one)):
        return ()
    own, record, flow = _prepared(course, sources, False)
    statistics = screening.bearing(
        own, record.past, record.situation, record.prospect, flow, horizon
    )
    return tuple(sources[place] for place in screening.chosen(own, statistics))


def _best_shares(densities: np.ndarray, prior: np.ndarray, worth: float) -> np.ndarray:
    """The mixture of (case, member) densities, by EM, if all the cases are `worth` so many."""
    shares, densities = prior / prior.sum(), densities[np.isfinite(densities).all(axis=1)] + 1e-12
    for _ in range(100 if len(densities) else 0):
        shares = worth * shares * (densities / (densities @ shares)[:, None]).mean(axis=0) + prior
        shares /= shares.sum()
    return shares


def _at_truth(outlook: Outlook, asked: Question, truth: np.ndarray, rounding: float) -> np.ndarray:
    """(origin, lead, member): each network's density of the readings, then the linear model's."""
    angles = np.nan_to_num(truth)[..., None] + rounding * np.array([-1, 0, 1]) / 3
    read, flow, _ = outlook.read(asked)
    each = [mixture.density(weights, read, angles) for weights in outlook.networks]
    each.append(linear.projected_normal(*flow, angles))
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


def _pooled(outlook: Outlook, course: Course, record: Record, held: np.ndarray) -> Outlook:
    """The outlook with the networks' votes and the pool's shares that suit the held-out steps."""
    leads, angles = knots(outlook.horizon), consensus(course.inputs.channels)
    origins = np.flatnonzero(held[1:] & np.isfinite(angles[:-1]))
    origins = origins[origins + leads[-1] < len(angles)][:: len(origins) // _HELD_ORIGINS + 1]
    origins = origins if len(origins) else np.zeros(1, int)
    rows, prior = origins[:, None] + leads, np.array(tuned.POOL_PRIOR)
    truth, asked = np.where(held[rows], angles[rows], np.nan), record.question(origins, leads)
    filtered = _filter_at_truth(course, origins, leads, truth)
    networks = _at_truth(outlook, asked, truth, record.rounding)[..., :-1]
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
        members = np.stack(
            [filtered, each[..., :-1] @ votes, each[..., -1], 0 * each[..., -1] + 1 / TAU], -1
        )
        shares = np.zeros(members.shape[1:])
        for place, lead in enumerate(leads):
            able = np.arange(len(prior)) >= FILTER + (
                lead > min(tuned.FILTERED_LEADS, outlook.horizon)
            )
            shares[place, able] = _best_shares(
                members[:, place, able], prior[able], held.sum() / lead**0.5 / 2
            )
        return shares

    lacking = (
        [role for role in (*past, *ahead) if role in outlook.roles]
        for past, ahead in product((PAST, ()), (AHEAD, ()))
    )
    shares = np.array([pool(tuple(own)) for own in lacking])
    return replace(outlook, votes=votes, shares=shares.reshape(2, 2, *shares.shape[1:]))


def _own_columns(course: Course) -> np.ndarray:
    """Which of the habits' columns are read: the year's, only if the outlook follows it."""
    trained, one = course.trained, np.ones(1)
    phases = trained.cycles.phases(one, course.timeline.stamps[:1])
    columns = [
        trained.remember({}, one, one, phases | {"year": one * (1 + 1j) * size})[0].features[1]
        for size in (1, 1 + (not course.cycles.yearly))
    ]
    return np.equal(*columns)


def learn(
    early: Course, whole: Course, horizon: int, rng: np.random.Generator, report: Callable
) -> tuple[Outlook, Outlook, list[Outcome]]:
    """The outlook of the early lesson alone, and that of all rows.

    Two networks, shrunk little and much, learn the early lesson without its held-out blocks. Those
    blocks weigh them and set the pool. Two more then learn all rows, with the decay so chosen.
    """
    held, horizon = held_blocks(len(early.timeline)), min(horizon, len(early.timeline) // 6)
    sources = _screened(early, horizon)
    own, record, flow = _prepared(early, sources, held)
    scales = np.sqrt((np.abs(record.situation.values) ** 2).mean(axis=0)) + 0.02
    straight, folds = linear.fit(own, record.situation, record.prospect, flow, horizon)
    blind = Outlook(own, horizon, scales, _own_columns(early), straight)
    readings, (per_root, fewest, most) = np.isfinite(record.angles).sum(), tuned.OUTLOOK_ITERATIONS
    iterations, decays = (
        int(np.clip(per_root * readings**0.5, fewest, most)),
        np.array(tuned.OUTLOOK_DECAYS) / readings,
    )
    first = learn_networks(
        blind, folds, record, decays, 2 * iterations // 3, rng, lambda done: report(0.4 * done)
    )
    blind = _pooled(
        replace(blind, networks=tuple(one.values for one in first)), early, record, held
    )

    own, record, flow = _prepared(whole, sources, False)
    straight, folds = linear.fit(own, record.situation, record.prospect, flow, horizon)
    final = replace(blind, setting=own, linear=straight)
    decay = np.exp(blind.votes @ np.log(decays)) * readings / np.isfinite(record.angles).sum()
    second = learn_networks(
        final, folds, record, [decay] * 2, iterations, rng, lambda done: report(0.4 + 0.6 * done)
    )
    votes = np.r_[tuned.EARLY_VOTES * blind.votes, [(1 - tuned.EARLY_VOTES) / 2] * 2]
    networks = (*blind.networks, *(one.values for one in second))
    return (
        blind,
        replace(final, networks=networks, votes=votes),
        first + second,
    )
