"""Where a series' rows fall in model time, with unobserved steps inserted across gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from circssm_jax import limits
from circssm_jax.circular.summaries import interpolate
from circssm_jax.data.inputs import Input
from circssm_jax.data.series import Series
from circssm_jax.data.times.steps import describe_step, parse_step, usual_step
from circssm_jax.data.values import as_numbers
from circssm_jax.errors import InputError
from circssm_jax.model.specification import Model

# Rows that share a stamp are put this many steps apart, so that their states may differ.
_SHORTEST_STEP = 0.05


@dataclass(frozen=True, eq=False)
class Timeline:
    """One entry for each hidden state x_1, ..., x_T.

    Attributes:
        times: model time in steps, starting from 1.
        readings: each signal's reading at each step, or NaN.
        name: that of the first angle among them.
        speed: at each step, as a multiple of `usual_speed`; or NaN.
        stamps: the user's time at each step.
        rows: the position of each row of the series among the steps.
        step: the length of a step in the user's time.
        regular: whether every step of the series has length 1.
        covariates: the model's covariates at each step; linear ones standardised.
        standards: the mean and sd by which each linear covariate was standardised.
        inputs: what else helps a forecast, at each step.
    """

    times: np.ndarray
    readings: Mapping[str, np.ndarray]
    name: str
    speed: np.ndarray
    usual_speed: float
    stamps: np.ndarray
    rows: np.ndarray
    step: Any
    regular: bool
    covariates: Mapping[str, np.ndarray]
    standards: Mapping[str, tuple[float, float]]
    inputs: Mapping[str, Input] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def angles(self) -> np.ndarray:
        """The first angle's reading at each step, or NaN."""
        return self.readings[self.name]

    @property
    def filled(self) -> np.ndarray:
        """The positions of the steps that were inserted."""
        return np.setdiff1d(np.arange(len(self)), self.rows)

    def ahead(self, horizon: int, covariates: Any = None) -> "Timeline":
        """The last step and the `horizon` steps after it, given the covariates' future."""
        future = {} if covariates is None else dict(covariates)
        values = {}
        for name, past in self.covariates.items():
            if name not in future:
                raise InputError(
                    f"forecasting needs the next {horizon} values of covariate {name!r}: "
                    f"pass covariates={{{name!r}: [...]}} (--future FILE at the command line)"
                )
            given = _complete(name, as_numbers(future[name], f"future {name!r}", horizon))
            centre, scale = self.standards.get(name, (0, 1))
            values[name] = np.concatenate([past[-1:], (given - centre) / scale])
        steps = np.arange(horizon + 1)
        stamps = self.stamps[-1] + steps * self.step
        nothing = np.full(horizon + 1, np.nan)
        times = self.times[-1] + steps
        return replace(
            self,
            times=times,
            readings=dict.fromkeys(self.readings, nothing),
            speed=np.full(horizon + 1, self.speed[-1]),
            stamps=stamps,
            rows=steps,
            covariates=values,
            inputs={},
        )

    def one_longer(self) -> "Timeline":
        """The timeline with one more step, unobserved, for a model without covariates."""
        last = self.ahead(1)
        times, stamps = np.append(self.times, last.times[1]), np.append(self.stamps, last.stamps[1])
        readings = {name: np.append(values, np.nan) for name, values in self.readings.items()}
        speed = np.append(self.speed, np.nan)
        return replace(self, times=times, stamps=stamps, readings=readings, speed=speed)

    def part(self, start: int, stop: int) -> "Timeline":
        """Steps `start` to `stop` alone."""
        steps = slice(start, stop)
        return replace(
            self,
            times=self.times[steps],
            readings={name: values[steps] for name, values in self.readings.items()},
            speed=self.speed[steps],
            stamps=self.stamps[steps],
            rows=np.arange(stop - start),
            covariates={name: column[steps] for name, column in self.covariates.items()},
            inputs={
                name: one._replace(table=one.table[steps]) for name, one in self.inputs.items()
            },
        )

    def window(self, start: int, stop: int, known: int) -> "Timeline":
        """A part that starts at time 1, with covariates standardised on its first `known` steps."""
        part = self.part(start, stop)
        values = dict(part.covariates)
        for name in self.standards:
            centre, scale = _standard(values[name][:known])
            values[name] = (values[name] - centre) / scale
        return replace(part, times=part.times - part.times[0] + 1, covariates=values)


def lay_out(
    series: Series,
    model: Model,
    like: Timeline | None = None,
    most: int | None = None,
    standard_rows: int | None = None,
) -> Timeline:
    """Place the series in model time. A gap of about n steps is cut into n equal ones.

    With `like`, the series starts at that timeline's last step, and takes its standards. Otherwise
    the usual speed is that of the first `standard_rows`, or of all.
    """
    stamps, step, lengths = _step_lengths(series, model, like)
    pieces, most = np.maximum(np.round(lengths), 1), most or limits.SERIES_STEPS
    if pieces.sum() + 1 > most:
        raise InputError(
            f"the series spans {pieces.sum() + 1:,.0f} steps of {describe_step(step)}, above the "
            f"limit of {most:,}: select a range, resample, or set a longer step"
        )
    rows = np.concatenate([[0], np.cumsum(pieces)]).astype(int)
    positions = np.arange(rows[-1] + 1)
    row_times = np.concatenate([[1.0], 1 + np.cumsum(lengths)])
    times = np.interp(positions, rows, row_times)
    regular = np.allclose(lengths, pieces, rtol=0, atol=1e-6)
    if regular:
        times = positions + 1.0
    if like is not None:
        times += like.times[-1] - 1

    def placed(values: Any) -> np.ndarray:
        spread = np.full((len(times), *np.shape(values)[1:]), np.nan)
        spread[rows] = values
        return spread

    readings = {name: placed(signal.values) for name, signal in series.others.items()}
    readings[series.name] = placed(series.angles)
    speed = placed(series.speed)
    early = speed[rows[:standard_rows]]
    moving = early[early > 0] if (early > 0).any() else speed[speed > 0]
    usual = float(np.median(moving)) if len(moving) else 1.0
    usual = usual if like is None else like.usual_speed

    row_before = np.searchsorted(rows, positions, side="right") - 1
    piece = np.append(np.diff(stamps) / pieces, step)
    all_stamps = stamps[row_before] + (positions - rows[row_before]) * piece[row_before]
    covariates, standards = _covariates(series, model, times, rows, like.standards if like else {})
    all_stamps = all_stamps.astype(stamps.dtype)
    signals = (readings, series.name, speed / usual, usual)
    further = {name: one for name, one in series.all_inputs.items() if name not in covariates}
    inputs = {name: one._replace(table=placed(one.table)) for name, one in further.items()}
    return Timeline(times, *signals, all_stamps, rows, step, regular, covariates, standards, inputs)


def _step_lengths(
    series: Series, model: Model, like: Timeline | None
) -> tuple[np.ndarray, Any, np.ndarray]:
    if series.times is None:
        if model.step not in (None, "row"):
            raise InputError(f"step={model.step!r} needs times, and the series has none")
        first = 1 if like is None else like.stamps[-1]
        return first + np.arange(len(series)), 1, np.ones(len(series) - 1)
    if like is not None:
        step = like.step
    elif model.step in (None, "row"):
        step = usual_step(series.times)
    else:
        step = parse_step(model.step, series.times)
    if model.step == "row":
        return series.times, step, np.ones(len(series) - 1)
    return series.times, step, np.maximum(np.diff(series.times) / step, _SHORTEST_STEP)


def _covariates(
    series: Series,
    model: Model,
    times: np.ndarray,
    rows: np.ndarray,
    known: Mapping[str, tuple[float, float]],
) -> tuple[dict[str, np.ndarray], dict[str, tuple[float, float]]]:
    circular = {name for one in model.equations.values() for name in one.circular_covariates}
    covariates, standards = {}, {}
    for name in model.covariate_names:
        if name not in series.covariates:
            raise InputError(f"the model uses covariate {name!r}, which the series lacks")
        values = _complete(name, series.covariates[name])
        if name not in circular:
            centre, scale = standards[name] = known.get(name) or _standard(values)
            covariates[name] = np.interp(times, times[rows], (values - centre) / scale)
        elif np.abs(values).max() > 7:
            raise InputError(f"circular covariate {name!r} looks like degrees: give radians")
        else:
            covariates[name] = interpolate(times, times[rows], values)
    return covariates, standards


def _standard(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std()) if np.ptp(values) > 0 else 1.0


def _complete(name: str, values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise InputError(
            f"covariate {name!r} is missing at position {np.isnan(values).argmax()}: "
            "fill it in, or drop that row"
        )
    return values
