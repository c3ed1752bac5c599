"""Running one pure function over many independent jobs, on whatever hardware there is.

On accelerators, and whenever JAX has several devices, the jobs are stacked, vectorised with
`vmap` and sharded over the devices of all processes. On a single CPU device each core takes
jobs from a queue instead: compiled code releases the GIL, so this needs no JAX setting and
works in a notebook where JAX has already started.
"""

import functools
import os
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from circssm_jax.errors import one_of
from circssm_jax.xla import compiler_options, marking_loops

PRECISIONS = ("float64", "float32")

_MOST_PROGRAMS = 64
_programs: dict[Hashable, Future] = {}


def cores() -> int:
    """How many CPU cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def vectorised() -> bool:
    """Whether jobs are stacked under `vmap`, rather than queued for the cores."""
    return jax.default_backend() != "cpu" or jax.device_count() > 1


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _x64(precision: str) -> Any:
    one_of("precision", precision, PRECISIONS)
    return jax.enable_x64(precision == "float64")


def _signature(job: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(job)
    return structure, tuple((leaf.shape, leaf.dtype.kind) for leaf in leaves)


def _program(function: Callable, example: tuple, precision: str, wrap: Callable | None) -> Future:
    """Trace now and compile in the background, once for each function and shape."""
    name = (function, _signature(example), precision, wrap)
    if name in _programs:
        return _programs[name]

    def lower(marks: bool) -> Any:
        with _x64(precision), marking_loops(marks):
            whole = wrap(function) if wrap else functools.partial(function)
            return jax.jit(whole).lower(*example)

    def build(lowered: Any) -> Any:
        try:
            return lowered.compile(compiler_options())
        except jax.errors.JaxRuntimeError:
            # The options and kernel marks are only for speed, and XLA may refuse them.
            jax.clear_caches()
            return lower(marks=False).compile()

    if len(_programs) >= _MOST_PROGRAMS:
        del _programs[next(iter(_programs))]
    builder = ThreadPoolExecutor(1)
    _programs[name] = builder.submit(build, lower(marks=wrap is None))
    builder.shutdown(wait=False)
    return _programs[name]


def result_shape(function: Callable, job: tuple, precision: str) -> Any:
    """Zeros shaped like the function's result, without compiling it."""
    with _x64(precision):
        shapes = jax.eval_shape(function, *job)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def prepare(function: Callable, job: tuple, precision: str = "float64", wait: bool = False) -> None:
    """Start compiling what `run_jobs` will soon need for one CPU device."""
    if not vectorised():
        program = _program(function, job, precision, None)
        if wait:
            program.result()


def run_jobs(function: Callable, jobs: Sequence[tuple], precision: str = "float64") -> list[Any]:
    """`[function(*job) for job in jobs]`, compiled. Arguments and results are NumPy pytrees."""
    groups: dict[Hashable, list[int]] = {}
    for index, job in enumerate(jobs):
        groups.setdefault(_signature(job), []).append(index)
    results: list[Any] = [None] * len(jobs)
    run = _run_sharded if vectorised() else _run_on_cores
    for indices in groups.values():
        outputs = run(function, [jobs[index] for index in indices], precision)
        for index, output in zip(indices, outputs, strict=True):
            results[index] = output
    return results


def _run_on_cores(function: Callable, jobs: list[tuple], precision: str) -> list[Any]:
    program = _program(function, jobs[0], precision, None).result()

    def run(job: tuple) -> Any:
        with _x64(precision):
            return jax.tree.map(np.asarray, program(*job))

    pool = ThreadPoolExecutor(cores())
    try:
        # The cores are taken, so BLAS threads would only get in each other's way.
        with _thread_pools().limit(limits=1):
            return list(pool.map(run, jobs))
    finally:
        pool.shutdown(cancel_futures=True)


def _sharding() -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.devices()), ("jobs",)), PartitionSpec("jobs"))


def _over_devices(function: Callable) -> Callable:
    sharding = _sharding()
    specs: Any = {"in_specs": sharding.spec, "out_specs": sharding.spec}
    return jax.shard_map(jax.vmap(function), mesh=sharding.mesh, check_vma=False, **specs)


def _run_sharded(function: Callable, jobs: list[tuple], precision: str) -> list[Any]:
    padded = jobs + jobs[:1] * (-len(jobs) % jax.device_count())
    sharding = _sharding()

    def spread(*leaves: np.ndarray) -> jax.Array:
        whole = np.stack(leaves)
        return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

    with _x64(precision):
        stacked = jax.tree.map(spread, *padded)
        outputs = _program(function, stacked, precision, _over_devices).result()(*stacked)
        if jax.process_count() > 1:
            outputs = multihost_utils.process_allgather(outputs, tiled=True)
        leaves, structure = jax.tree.flatten(jax.device_get(outputs))
    return [
        jax.tree.unflatten(structure, [leaf[index, ...] for leaf in leaves])
        for index in range(len(jobs))
    ]
