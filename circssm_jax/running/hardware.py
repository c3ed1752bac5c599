"""Which devices run the jobs of the present call."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import Any

import jax

from circssm_jax.errors import InputError

_chosen: ContextVar[tuple[Any, ...] | None] = ContextVar("devices", default=None)


@functools.cache
def _quota(root: Path = Path("/sys/fs/cgroup")) -> float:
    """The cores' worth of time that a container allows, under either version of cgroups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            allowed, period = map(
                int, " ".join((root / name).read_text() for name in names).split()
            )
            if allowed > 0 < period:
                return allowed / period
    return math.inf


def cores() -> int:
    """How many CPU cores this process may use."""
    count = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return math.ceil(min(count, _quota()))


def on_cores(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` of each item, on a thread for each core. It must mostly release the GIL."""
    pool = ThreadPoolExecutor(cores())
    try:
        jobs = [pool.submit(copy_context().run, function, item) for item in items]
        return [job.result() for job in jobs]
    finally:
        pool.shutdown(cancel_futures=True)


def find(device: Any, everywhere: bool = False) -> tuple[Any, ...]:
    """The devices that a user names: "cpu", "gpu", "tpu", or one of `jax.devices()`.

    They are this process's own, unless they are wanted from `everywhere`.
    """
    if isinstance(device, jax.Device):
        return (device,)
    try:
        if isinstance(device, str):
            return tuple(jax.devices(device) if everywhere else jax.local_devices(backend=device))
    except RuntimeError:
        pass
    raise InputError(
        f"device {device!r} is not available: JAX's default here is {jax.default_backend()!r}. "
        "Give 'cpu', 'gpu' (with the cuda extra installed), 'tpu' or one of jax.devices()"
    )


def local(platform: str = "cpu") -> tuple[Any, ...]:
    """This process's devices of a platform, or its default ones if it has none."""
    try:
        return find(platform)
    except InputError:
        return tuple(jax.local_devices())


def accelerator() -> str | None:
    """The platform of the accelerators that JAX found, if any."""
    return None if jax.default_backend() == "cpu" else jax.default_backend()


def devices() -> tuple[Any, ...]:
    """Those in use. Outside `using` they are this process's CPU, so no call waits for another."""
    return _chosen.get() or local()


@contextlib.contextmanager
def using(chosen: tuple[Any, ...]) -> Iterator[None]:
    """Run jobs on these devices. If they span processes, all must make the same calls."""
    token = _chosen.set(chosen)
    try:
        yield
    finally:
        _chosen.reset(token)


def free_bytes(chosen: tuple[Any, ...]) -> int | None:
    """The memory that stacked jobs may take on each device, if the device says."""
    own = next((one for one in chosen if one.process_index == jax.process_index()), chosen[0])
    limit = (own.memory_stats() or {}).get("bytes_limit")
    return limit and int(0.7 * limit)
