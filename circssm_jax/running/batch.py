"""Running one pure function over many independent jobs, on whatever hardware there is.

On accelerators, and whenever there are several devices, the jobs are stacked, vectorised with
`vmap` and sharded over the devices. On a single CPU device each core takes jobs from a queue
instead: compiled code releases the GIL, so this needs no JAX setting and works in a notebook
where JAX has already started.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from circssm_jax import limits
from circssm_jax.errors import one_of
from circssm_jax.running import cache, hardware
from circssm_jax.xla import marking_loops, options_for

PRECISIONS = ("float64", "float32")

_MOST_PROGRAMS = 128
_MOST_WASTE = 4  # a stack may be padded to this many times its jobs, rather than compile again
_programs: dict[Hashable, Future] = {}
_tracing = threading.RLock()


def vectorised() -> bool:
    """Whether jobs are stacked under `vmap`, rather than queued for the cores."""
    first, *others = hardware.devices()
    return first.platform != "cpu" or bool(others)


_blas_lowered = threading.Lock()
_blas_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS at one thread. Of calls that overlap, only the first lowers and restores it."""
    with contextlib.ExitStack() as undo:
        if _blas_lowered.acquire(blocking=False):
            undo.callback(_blas_lowered.release)
            undo.enter_context(_blas_pools().limit(limits=1))
        yield


@contextlib.contextmanager
def _settings(precision: str, devices: tuple[Any, ...]) -> Iterator[None]:
    one_of("precision", precision, PRECISIONS)
    own = next(one for one in devices if one.process_index == jax.process_index())
    with jax.enable_x64(precision == "float64"), jax.default_device(own):
        yield


def _signature(job: Any) -> tuple:
    leaves, structure = jax.tree.flatten(job)
    return structure, tuple((leaf.shape, leaf.dtype.kind) for leaf in leaves)


def _sharding(devices: tuple[Any, ...]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("jobs",)), PartitionSpec("jobs"))


def _name(function: Callable, job: tuple, precision: str, stack: int) -> tuple:
    return function, _signature(job), precision, stack, hardware.devices()


def _program(function: Callable, job: tuple, precision: str, stack: int = 0) -> Future:
    """Compile in the background, once for each function and shape: for one job, or a `stack`."""
    name = _name(function, job, precision, stack)
    if future := _programs.get(name):
        return future
    with _tracing:  # threads that want the same program wait for one
        if name not in _programs:
            if len(_programs) >= _MOST_PROGRAMS:
                del _programs[next(iter(_programs))]
            _programs[name] = _build(name, function, job, precision, stack)
        return _programs[name]


def _build(name: tuple, function: Callable, job: tuple, precision: str, stack: int) -> Future:
    devices = hardware.devices()

    def lower(marks: bool) -> Any:
        with _settings(precision, devices), marking_loops(marks):
            if not stack:
                return jax.jit(functools.partial(function)).lower(*job)
            sharding = _sharding(devices)
            specs: Any = {"in_specs": sharding.spec, "out_specs": sharding.spec}
            whole = jax.shard_map(jax.vmap(function), mesh=sharding.mesh, check_vma=False, **specs)

            def stacked(leaf: np.ndarray) -> jax.ShapeDtypeStruct:
                dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
                return jax.ShapeDtypeStruct((stack, *leaf.shape), dtype, sharding=sharding)

            return jax.jit(whole).lower(*jax.tree.map(stacked, job))

    def build(lowered: Any) -> Any:
        try:
            program = lowered.compile(options_for(function, devices[0].platform))
        except jax.errors.JaxRuntimeError:
            # The options and kernel marks are only for speed, and XLA may refuse them.
            jax.clear_caches()
            program = lower(marks=False).compile()
        if kept:
            cache.store(kept, program)
        return program

    kept = None
    if function.__module__.startswith("circssm_jax.") and len(devices) == 1:
        label = (function.__module__, function.__qualname__, getattr(function, "__self__", None))
        kept = cache.entry(repr((label, *name[1:], devices[0].device_kind)))
    builder = ThreadPoolExecutor(1)
    if kept and kept.exists():
        future = builder.submit(lambda: cache.load(kept, devices) or build(lower(not stack)))
    else:
        future = builder.submit(build, lower(not stack))
    builder.shutdown(wait=False)
    return future


def result_shape(function: Callable, job: tuple, precision: str) -> Any:
    """Zeros shaped like the function's result, without waiting for it to compile."""
    future = _programs.get(_name(function, job, precision, 0))
    if future and future.done():
        shapes = future.result().out_info
    else:
        with _settings(precision, hardware.devices()):
            shapes = jax.eval_shape(function, *job)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def prepare(function: Callable, job: tuple, precision: str = "float64", wait: bool = False) -> None:
    """Start compiling what `run_jobs` will soon need for one CPU device."""
    if not vectorised():
        program = _program(function, job, precision)
        if wait:
            program.result()


def call(function: Callable, *job: Any, precision: str = "float64") -> Any:
    """`function(*job)`, compiled for the first device. Arguments and results are NumPy pytrees."""
    own = [one for one in hardware.devices() if one.process_index == jax.process_index()]
    with hardware.using((own[0],)), _settings(precision, (own[0],)):
        return jax.tree.map(np.asarray, _program(function, job, precision).result()(*job))


def run_jobs(function: Callable, jobs: Sequence[tuple], precision: str = "float64") -> list[Any]:
    """`[function(*job) for job in jobs]`, compiled. Arguments and results are NumPy pytrees."""
    groups: dict[Hashable, list[int]] = {}
    for index, job in enumerate(jobs):
        groups.setdefault(_signature(job), []).append(index)
    results: list[Any] = [None] * len(jobs)
    run = _run_stacked if vectorised() else _run_on_cores
    for indices in groups.values():
        outputs = run(function, [jobs[index] for index in indices], precision)
        for index, output in zip(indices, outputs, strict=True):
            results[index] = output
    return results


def _run_on_cores(function: Callable, jobs: list[tuple], precision: str) -> list[Any]:
    program, devices = _program(function, jobs[0], precision).result(), hardware.devices()

    def run(job: tuple) -> Any:
        with _settings(precision, devices):
            return jax.tree.map(np.asarray, program(*job))

    # The cores are taken, so BLAS threads would only get in each other's way.
    with one_blas_thread():
        return hardware.on_cores(run, jobs)


def _stack_size(function: Callable, jobs: list[tuple], precision: str) -> int:
    """A power of two for each device that fits its memory; one already compiled, if possible."""
    devices = hardware.devices()
    each = 1 << (-(-len(jobs) // len(devices)) - 1).bit_length()
    for larger in (each << doublings for doublings in range(_MOST_WASTE.bit_length())):
        if _name(function, jobs[0], precision, larger * len(devices)) in _programs:
            each = larger
            break
    room = hardware.free_bytes(devices) or limits.STACK_BYTES // len(devices)
    while each > 1:
        use = _program(function, jobs[0], precision, each * len(devices)).result().memory_analysis()
        needed = (
            use and use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
        )
        if not needed or needed <= room:
            break
        each = 1 << max((each * room // needed).bit_length() - 1, 0)
    return each * len(devices)


def _run_stacked(function: Callable, jobs: list[tuple], precision: str) -> list[Any]:
    devices, size = hardware.devices(), _stack_size(function, jobs, precision)
    program, sharding = _program(function, jobs[0], precision, size).result(), _sharding(devices)

    def spread(*leaves: np.ndarray) -> jax.Array:
        whole = np.stack(leaves)
        return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

    results = []
    for first in range(0, len(jobs), size):
        some = jobs[first : first + size]
        with _settings(precision, devices):
            outputs = program(*jax.tree.map(spread, *some, *some[:1] * (size - len(some))))
            if len({device.process_index for device in devices}) > 1:
                from jax.experimental import multihost_utils

                outputs = multihost_utils.process_allgather(outputs, tiled=True)
            leaves, structure = jax.tree.flatten(jax.device_get(outputs))
        for index in range(len(some)):
            results.append(jax.tree.unflatten(structure, [leaf[index, ...] for leaf in leaves]))
    return results
