"""Aids that make XLA's CPU code quicker to build and to run. None changes a result's law.

They lean on parts of JAX that may change. Without one of those the code is slower, and as right.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
from jax import Array

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

_SHORTEST_MARKED = 16
_MARKING = ContextVar("marking", default=False)
_NEWER_GENERATOR: set[Callable] = set()


# For long chains of small operations, with one chain on each core.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    # The first would share kernels among busy cores. The others take long and gain nothing.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,"
    "while-loop-invariant-code-motion,while-loop-constant-sinking",
}


@functools.cache
def compiler_options(platform: str = "cpu") -> dict[str, Any]:
    """Those of our CPU options that this version of XLA knows."""
    known = dict(_CPU_OPTIONS) if platform == "cpu" else {}
    with jax.default_device(jax.local_devices(backend=platform)[0]):
        probe = jax.jit(lambda value: value).lower(0)
    while known:
        try:
            probe.compile(known)
            break
        except jax.errors.JaxRuntimeError as error:
            named = [name for name in known if name in str(error)] or list(known)
            known = {name: value for name, value in known.items() if name not in named}
    return known


def with_fusion_emitters(function: Callable) -> Callable:
    """Mark a program for XLA's newer code generator, where the older takes many times as long."""
    _NEWER_GENERATOR.add(function)
    return function


def options_for(function: Callable, platform: str) -> dict[str, Any]:
    """`compiler_options` as they suit this program."""
    dropped = "xla_cpu_use_fusion_emitters" if function in _NEWER_GENERATOR else None
    return {name: own for name, own in compiler_options(platform).items() if name != dropped}


@contextlib.contextmanager
def marking_loops(wanted: bool = True) -> Iterator[None]:
    """Let `small_scan` and `held` leave their marks, in code for one chain on one core."""
    token = _MARKING.set(wanted)
    try:
        yield
    finally:
        _MARKING.reset(token)


def _marked(plain: Callable, *arguments: Any, **marks: str) -> Any:
    """`plain(*arguments)`; under `marking_loops`, as a call that XLA keeps apart."""
    if not _MARKING.get() or set_xla_metadata is None:
        return plain(*arguments)
    with marking_loops(False):  # marks cannot nest
        outputs = jax.jit(plain)(*arguments)
    try:
        return set_xla_metadata(outputs, inlineable="false", **marks)
    except TypeError:
        return outputs


def small_scan(step: Callable, start: Any, rows: Any, reverse: bool = False) -> Any:
    """The outputs of `lax.scan`, with the loop as one CPU kernel under `marking_loops`.

    Otherwise every operation of every iteration is dispatched on its own, which costs several
    times the arithmetic of a small filter step. XLA marks the very smallest loops in just this
    way by itself. `step` may use elementwise operations, sums and matrix-vector products.
    """

    def loop(start: Any, rows: Any) -> Any:
        return jax.lax.scan(step, start, rows, reverse=reverse)[1]

    # XLA removes a loop of one iteration, and marks a tiny enclosing loop itself.
    if len(jax.tree.leaves(rows)[0]) < _SHORTEST_MARKED:
        return loop(start, rows)
    return _marked(loop, start, rows, xla_cpu_small_call="true")


def held(value: Array) -> Array:
    """`value`, worked out once under `marking_loops`.

    XLA otherwise copies a long chain of cheap operations into every kernel that reads its end.
    """
    return _marked(_unchanged, value)


def _unchanged(value: Array) -> Array:
    return value
