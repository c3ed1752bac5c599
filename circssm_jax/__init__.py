"""Bayesian state-space models for circular time series, in JAX.

    import circssm_jax as cs

    fit = cs.fit(cs.read_series("station.csv"))
    print(fit.forecast(6))

Names are imported on first use, so reading a file does not load JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from circssm_jax.version import __version__ as __version__

if TYPE_CHECKING:
    from circssm_jax import plots
    from circssm_jax.analysis.rhat import mixing
    from circssm_jax.api.algorithms import algorithm, blocks
    from circssm_jax.api.backtesting import backtest
    from circssm_jax.api.cleaning import Cleaning, clean
    from circssm_jax.api.estimating import estimate_scales
    from circssm_jax.api.fitted import Fit
    from circssm_jax.api.fitting import fit, fit_many
    from circssm_jax.api.loading import load
    from circssm_jax.api.simulating import simulate
    from circssm_jax.api.trained import Tracker
    from circssm_jax.api.training import train, train_many
    from circssm_jax.data.bundled import load_sample
    from circssm_jax.data.reading import read_groups, read_series
    from circssm_jax.data.series import Series
    from circssm_jax.errors import ConvergenceWarning, DataWarning, InputError, NumericalError
    from circssm_jax.model.equation import Equation
    from circssm_jax.model.events import Channel, Fault, Step
    from circssm_jax.model.priors import Habits, InverseGamma, LogNormal, Normal, Volatility
    from circssm_jax.model.specification import Model
    from circssm_jax.results.forecast import Forecast

_MODULES = {
    "api.backtesting": ("backtest",),
    "api.cleaning": ("Cleaning", "clean"),
    "api.estimating": ("estimate_scales",),
    "api.fitted": ("Fit",),
    "api.loading": ("load",),
    "api.trained": ("Tracker",),
    "api.training": ("train", "train_many"),
    "model.events": ("Channel", "Fault", "Step"),
    "api.fitting": ("fit", "fit_many"),
    "api.simulating": ("simulate",),
    "data.bundled": ("load_sample",),
    "data.reading": ("read_groups", "read_series"),
    "data.series": ("Series",),
    "errors": ("ConvergenceWarning", "DataWarning", "InputError", "NumericalError"),
    "api.algorithms": ("algorithm", "blocks"),
    "analysis.rhat": ("mixing",),
    "model.equation": ("Equation",),
    "model.priors": ("Habits", "InverseGamma", "LogNormal", "Normal", "Volatility"),
    "model.specification": ("Model",),
    "results.forecast": ("Forecast",),
}

__all__ = [
    "Channel",
    "Cleaning",
    "ConvergenceWarning",
    "DataWarning",
    "Equation",
    "Fault",
    "Fit",
    "Forecast",
    "Habits",
    "InputError",
    "InverseGamma",
    "LogNormal",
    "Model",
    "Normal",
    "NumericalError",
    "Series",
    "Step",
    "Tracker",
    "Volatility",
    "algorithm",
    "backtest",
    "blocks",
    "clean",
    "estimate_scales",
    "fit",
    "fit_many",
    "load",
    "load_sample",
    "mixing",
    "plots",
    "read_groups",
    "read_series",
    "simulate",
    "train",
    "train_many",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module(f"{__name__}.plots")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
