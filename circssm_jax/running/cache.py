"""Compiled programs kept on disk between processes, apart from JAX's own cache and settings.

JAX's cache is looked up by the traced program, and tracing a sweep takes seconds. This one is
looked up by the function's name and its arguments' shapes, with everything else that could change
the program: our source, the libraries' versions, the processor and the compiler's flags.
"""

import contextlib
import functools
import hashlib
import importlib
import importlib.metadata
import os
import pickle
import platform
import re
import sys
import threading
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from circssm_jax import limits, version

_LIBRARIES = ("jax", "jaxlib", "numpy")
_OTHERS = [importlib.metadata.version(name) for name in ("blackjax", "optax")]  # slow to import
_SETTINGS = ("jax_threefry_partitionable", "jax_default_matmul_precision", "jax_default_prng_impl")


_thread = threading.local()


def _notice(event: str, **_: Any) -> None:
    if event.startswith("/jax/compilation_cache/"):
        _thread.compiled = event.endswith("/cache_misses")


jax.monitoring.register_event_listener(_notice)


def _folder() -> Path | None:
    """Where programs are kept. An entry is code, so the folder must be the user's alone."""
    named = os.environ.get("CIRCSSM_CACHE")
    if named in ("", "off") or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    root = named or os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if not root or "://" in root:
        root = platformdirs.user_cache_dir("circssm_jax")
    folder = Path(root) / "programs"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None  # a read-only home only costs time
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder


@functools.cache
def _surroundings() -> bytes:
    digest = hashlib.sha256(version.SOURCE)
    processor = platform.processor() if sys.platform != "linux" else ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = [importlib.import_module(name).__version__ for name in _LIBRARIES]
    facts = (
        versions + _OTHERS,
        sys.version,
        platform.machine(),
        processor,
        os.environ.get("XLA_FLAGS"),
    )
    digest.update(repr(facts).encode())
    return digest.digest()


def entry(description: str) -> Path | None:
    """The file for the program that `description` names, or None if nothing may be kept."""
    # After an upgrade under a running process, its modules may be a mixture of old and new.
    folder = _folder() if version.source_digest() == version.SOURCE else None
    settings = repr([getattr(jax.config, name, None) for name in _SETTINGS])
    name = hashlib.sha256(_surroundings() + (description + settings).encode()).hexdigest()
    return folder and folder / f"{name[:40]}.program"


@functools.cache
def _load_linear_algebra() -> None:
    """JAX links LAPACK when it first lowers a call to it, which a kept program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def load(path: Path, devices: tuple[Any, ...]) -> Any:
    """The program kept at `path`, or None. A damaged entry is removed."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        if hashlib.sha256(content[32:]).digest() != content[:32]:
            raise ValueError("the entry is damaged")
        _load_linear_algebra()
        code, inputs, outputs = pickle.loads(content[32:])
        program = deserialize_and_load(code, inputs, outputs, devices[0].client, devices)
        path.touch()
        return program
    except Exception:  # whatever went wrong, compiling afresh mends it
        with contextlib.suppress(OSError):
            path.unlink()
        return None


def _is_ours(path: Path) -> bool:
    """Whether a file is named as a program, or as one being written."""
    return bool(re.fullmatch(r"[0-9a-f]{40}\.(program|[0-9a-f]{8})", path.name))


def store(path: Path, program: Any) -> None:
    """Keep a program that this thread has just built, and drop the least used over the limit."""
    # One that came out of JAX's own cache would be written without its machine code.
    if jax.config.jax_compilation_cache_dir and not getattr(_thread, "compiled", False):  # type: ignore[attr-defined]
        return
    scratch = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
    with contextlib.suppress(Exception):  # a cache that cannot be written only costs time
        from jax.experimental.serialize_executable import serialize

        content = pickle.dumps(serialize(program))
        try:
            scratch.write_bytes(hashlib.sha256(content).digest() + content)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
        held = 0
        for kept in sorted(
            filter(_is_ours, path.parent.iterdir()), key=lambda one: -one.stat().st_mtime
        ):
            held += kept.stat().st_size
            if held > limits.CACHE_BYTES:
                kept.unlink()
