"""The two real series that ship with the package. `samples/README.md` gives their sources."""

from pathlib import Path
from typing import Any

from circssm_jax.data.reading import read_series
from circssm_jax.data.series import Series
from circssm_jax.errors import one_of

SAMPLES: dict[str, dict[str, Any]] = {
    "greensboro": {"column": "direction", "speed": "speed"},
    "milwaukee": {"column": "noon"},
}


def sample_path(name: str) -> Path:
    """Where a sample's file is."""
    one_of("the sample", name, SAMPLES)
    return Path(__file__).parent / "samples" / f"{name}.csv"


def load_sample(name: str = "greensboro", **options: Any) -> Series:
    """A bundled series of wind directions; `options` are those of `read_series`.

    "greensboro" is two weeks of hourly wind. "milwaukee" is the paper's 21 days at noon, and
    `column="morning"` gives its readings at 06:00.
    """
    return read_series(sample_path(name), **SAMPLES[name] | options)
