"""Sharing among a run's chains the modes that each has found."""

from dataclasses import replace
from itertools import compress
from typing import Any

import jax
import numpy as np
from scipy.linalg import solve_triangular

from circssm_jax.circular.angles import TAU
from circssm_jax.kernels import sweep
from circssm_jax.kernels.paper_form import archive
from circssm_jax.kernels.paper_form.archive import ARCS, VISITED, Archive
from circssm_jax.kernels.paper_form.coordinates import Coordinates, moving, vector_of
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.specification import scale_names
from circssm_jax.running.batch import run_jobs
from circssm_jax.running.run import Run

_LAST_REFILL = 3000  # sweeps; after this the kernel is fixed, as a Markov chain's must be
_OCCUPANCY_DRAWS = 512
_NARROWINGS = 12  # enough to shrink a slope's spread from the whole circle to one narrow peak


def _in_turn(chains: int, count: int) -> np.ndarray:
    """The chain from which each of `count` slots is filled."""
    return np.arange(count) * max(chains // count, 1) % chains


def _with_visited(old: Archive, visited: np.ndarray, chains: int, problem: Problem) -> Archive:
    """The archive with these points, taken from the chains in turn, and their spread in a mode.

    Within a Gaussian mode, the scatter of pairs weighted by their nearness is its covariance, and
    pairs across modes drop out as it narrows. Pairs from one chain would be too near.
    """
    space, source = Coordinates.of(problem, np), _in_turn(chains, VISITED)
    first, second = np.triu_indices(VISITED, 1)
    differences = np.array(space.difference(visited[first], visited[second]), np.float64)
    differences = differences[((source[first] != source[second]) | (chains == 1))]
    differences, root = differences[differences.any(axis=1)], np.asarray(old.root)
    identity, weights = np.eye(len(root)), np.full(len(differences), 0.5)
    # A little of the earlier spread keeps a few distinct points from flattening it.
    floor = np.diag(np.where(space.free, 1e-3 * (root**2).sum(axis=1), 1))
    for _ in range(_NARROWINGS if len(differences) else 0):
        scatter = (differences.T * weights) @ differences / len(differences)
        root = np.linalg.cholesky(scatter * (0.9 + 0.1 * identity) + floor)
        squares = (solve_triangular(root, differences.T, lower=True) ** 2).sum(axis=0)
        weights = np.exp((squares.min() - squares) / 4)
        weights /= weights.mean()
    kind = old.root.dtype
    return old._replace(visited=visited.astype(kind), root=root.astype(kind))  # type: ignore[arg-type]


def of_draws(old: Archive, vectors: np.ndarray, states: np.ndarray, problem: Problem) -> Archive:
    """The archive with these draws, over (chain, draw, ...), as what it has visited."""

    def sample(values: np.ndarray, count: int) -> np.ndarray:
        return values[_in_turn(len(values), count), np.arange(count) * values.shape[1] // count]

    arcs = np.floor(sample(states, _OCCUPANCY_DRAWS) * (ARCS / TAU)).astype(int) % ARCS
    occupancy: Any = np.array(old.occupancy)
    occupancy[: arcs.shape[1]] = (arcs[..., None] == np.arange(ARCS)).mean(axis=0)
    known = _with_visited(old, sample(vectors, VISITED), len(vectors), problem)
    return known._replace(occupancy=occupancy)


def meetings(run: Run) -> list[int]:
    """After which sweeps the chains pool: when the search ends, midway from there, and last."""
    if run.plan.method != "auto" or not sweep.jumps(run.problem):
        return []
    search = archive.search_sweeps(run.plan.warmup)
    return [search, (search + run.plan.warmup) // 2, run.plan.warmup]


def pool(run: Run) -> Run:
    """The run with one archive for all chains, if it stands at a meeting. Each keeps its place."""
    if run.sweeps not in meetings(run):
        return run
    states: Any = run.states
    every = jax.tree.map(lambda *own: np.stack(own), *(state.tuning.archive for state in states))

    def mixed(rows: np.ndarray) -> Any:
        return rows[_in_turn(len(rows), rows.shape[1]), np.arange(rows.shape[1])]

    shared = states[0].tuning.archive._replace(
        summits=mixed(every.summits),
        heights=mixed(every.heights),
        occupancy=every.occupancy.mean(axis=0),
    )
    if run.sweeps > meetings(run)[0]:
        return _sharing(run, _with_visited(shared, mixed(every.visited), len(states), run.problem))
    # Nested R-hat needs each group to set out from one point.
    starts = states[:: run.plan.chains // run.plan.starts]
    return _sharing(replace(run, states=run.from_starts(starts)), shared)


def refill(run: Run) -> Run:
    """The run with its kept draws in the archive, so that jumps reach a mode found late."""
    return _refilled(run) if meetings(run) and run.sweeps <= _LAST_REFILL else run


def with_archive(run: Run) -> Run:
    """A stored run, given an archive if it was made by a release that kept none."""
    states: Any = run.states
    if not meetings(run) or states[0].tuning.archive:
        return run
    jobs = [(states[0].position, run.problem)]
    run = _sharing(run, run_jobs(_archive_at, jobs, run.plan.precision)[0])
    return _refilled(run) if run.kept else run


def _archive_at(position: Position, problem: Problem) -> Archive:
    return archive.initial(vector_of(position, problem), problem, 0)


def _refilled(run: Run) -> Run:
    draws, columns = run.draws, []
    for form in (one.form for one in moving(run.problem)):
        columns.append(draws[f"beta_{form.label}"])
        learned = compress(scale_names(form.label), form.learned)
        columns += [np.log(draws[name][..., None]) for name in learned]
    first: Any = run.states[0]
    vectors = np.concatenate(columns, axis=-1)
    return _sharing(run, of_draws(first.tuning.archive, vectors, draws["states"], run.problem))


def _sharing(run: Run, shared: Archive) -> Run:
    states: Any = run.states
    return replace(
        run, states=[one._replace(tuning=one.tuning._replace(archive=shared)) for one in states]
    )
