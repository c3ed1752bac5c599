"""Learning an `Outlook`: its inputs, its shrinkage and its pool are chosen on held-out blocks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from circssm_jax import tuned
from circssm_jax.learning import screening
from circssm_jax.learning.leads import Record, learn_networks
from circssm_jax.learning.optimiser import Outcome
from circssm_jax.learning.pool import Course, pooled
from circssm_jax.outlook import linear, setting
from circssm_jax.outlook.blend import Outlook
from circssm_jax.outlook.sources import Source
from circssm_jax.tracker.grid_model import consensus

_MOST_HELD = 3000


def held_blocks(steps: int) -> np.ndarray:
    """Which of the early lesson's steps are held out: long blocks, spread evenly."""
    length = min(tuned.VALIDATION_SHARE * steps, _MOST_HELD)
    blocks = int(np.clip(length // tuned.VALIDATION_BLOCK, 2, 12))
    return np.abs(np.arange(steps) * blocks / steps % 1 - 0.6) < length / steps / 2


def _prepared(
    course: Course, sources: tuple[Source, ...], hidden: np.ndarray | bool, steps: int
) -> tuple[setting.Setting, Record, np.ndarray]:
    """The setting fitted without the `hidden` steps, the record under it, and the flows."""
    (trained, timeline, inputs, cycles), angles = course, consensus(course.inputs.channels)
    assert inputs.past is not None and inputs.waves is not None
    flow = np.where(hidden, np.nan, setting.flow_of(angles, timeline.speed))
    own, prospect = setting.fit(sources, timeline, inputs.waves, flow, cycles, steps)
    situation = own.recall({}, timeline, prospect, angles)[0]
    past = trained.standardised(inputs.past.take(slice(1, None)))
    rounding = trained.rounding * (len(inputs.channels) == 1)
    return own, Record(past, situation, prospect, np.where(hidden, np.nan, angles), rounding), flow


def _screened(course: Course, horizon: int) -> tuple[Source, ...]:
    offered = (Source.of(*pair, course.timeline.step) for pair in course.timeline.inputs.items())
    if not (sources := tuple(one for one in offered if one)):
        return ()
    own, record, flow = _prepared(course, sources, False, len(course.timeline))
    statistics = screening.bearing(
        own, record.past, record.situation, record.prospect, flow, horizon
    )
    return tuple(sources[place] for place in screening.chosen(own, statistics))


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
    own, record, flow = _prepared(early, sources, held, len(held))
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
    blind = pooled(replace(blind, networks=tuple(one.values for one in first)), early, record, held)

    own, record, flow = _prepared(whole, sources, False, len(held))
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
