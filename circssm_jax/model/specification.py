"""`Model`: the equations, the prior of the first state, and how time is counted."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from circssm_jax.errors import InputError, finite_number, one_of, positive_number
from circssm_jax.model.equation import PAPER_TERMS, SCALES, Equation
from circssm_jax.model.events import Channel, Fault, Step, as_rounding
from circssm_jax.model.presets import PRESETS
from circssm_jax.model.priors import (
    Habits,
    InverseGamma,
    LogNormal,
    Normal,
    Scale,
    Volatility,
    as_scale,
)


def scale_names(label: str) -> tuple[str, str, str, str]:
    """The public names of an equation's scales, in the order of `SCALES`."""
    noise = "eta" if label == "g" else label.replace("f", "eps")
    return f"sigma_{noise}", f"sigma_{label}", f"time_scale_{label}", f"tails_{noise}"


def channel_label(place: int) -> str:
    """The paper's "f" for the first channel, then "f2", "f3" and so on."""
    return f"f{place + 1}" if place else "f"


_PAPER_AMPLITUDE = InverseGamma(alpha=4, gamma=4 * 0.4**2)
_PAPER_NOISE = InverseGamma(alpha=4, gamma=4 * 0.2**2)

# The fixed values forecast as well as learned ones on 200 points, and mix far sooner.
_TRACKING_OBSERVATION = Equation(degree=1, noise=LogNormal(0.08, 0.8), tails=2)
_TRACKING_EVOLUTION = Equation(
    degree=1,
    noise=LogNormal(0.15, 1),
    tails=2,
    amplitude=0.1,
    time_scale=60,
    intercept=Normal(0, 0.03),
    cos=Normal(0, 0.15),
    sin=Normal(0, 0.15),
    feature_sd=0.1,
)
_TRACKING_VOLATILITY = Volatility()


@dataclass(frozen=True)
class Model:
    """A state-space model for angles. Start from `tracking`, `paper` or `preset`.

    Attributes:
        observation: the equation from x_t to y_t, the paper's f; None if no reading is an angle.
        evolution: the equation from x_{t-1} to x_t, the paper's g.
        x0_mean, x0_concentration: the von Mises prior of x_0.
        rounding: the width in radians to which readings are rounded; 0 for none, or "auto"
            to take it from the data.
        step: the length of one time step, such as "1h"; None for the series' usual step;
            "row" to ignore the time stamps and count one row as one step, as the paper does.
        volatility: None for noises of constant size, as in the paper.
        channels: the series' further signals. Those left out get a channel chosen from the data.
        events: the sensors' steps and faults. None searches for them if there are several.
        habits: terms that only `train` can learn.
    """

    observation: Equation | None
    evolution: Equation
    x0_mean: float = math.pi
    x0_concentration: float = 1 / 3
    rounding: float | str = 0.0
    step: str | float | None = None
    volatility: Volatility | None = None
    channels: tuple[Channel, ...] = ()
    events: tuple[Step | Fault, ...] | None = None
    habits: Habits | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "channels", tuple(self.channels))
        if not all(isinstance(channel, Channel) for channel in self.channels):
            raise InputError("each of channels must be a Channel")
        if len({channel.name for channel in self.channels}) < len(self.channels):
            raise InputError("two channels have the same name")
        if self.observation is None and not self.channels:
            raise InputError("a model needs an observation, or channels")
        if not all(isinstance(equation, Equation) for equation in self.equations.values()):
            raise InputError("observation and evolution must each be an Equation")
        if not isinstance(self.volatility, Volatility | None):
            raise InputError(f"volatility must be a Volatility or None, not {self.volatility!r}")
        concentration = positive_number("x0_concentration", self.x0_concentration, or_zero=True)
        object.__setattr__(self, "x0_concentration", concentration)
        object.__setattr__(self, "x0_mean", finite_number("x0_mean", self.x0_mean))
        object.__setattr__(self, "rounding", as_rounding(self.rounding))
        if self.events is not None:
            object.__setattr__(self, "events", tuple(self.events))
            if not all(isinstance(event, Step | Fault) for event in self.events):
                raise InputError("each of events must be a Step or a Fault")
        if not isinstance(self.habits, Habits | None):
            raise InputError(f"habits must be a Habits or None, not {self.habits!r}")
        if self.habits and not (self.evolution.is_random_walk and self.evolution.tails is None):
            raise InputError(
                "habits replace the evolution's terms: give it degree 1 and noise alone"
            )
        if self.evolution.speed_power:
            raise InputError("speed_power is for readings: a forecast has no future speed")
        if not isinstance(self.step, str | int | float | None):
            object.__setattr__(self, "step", str(self.step))

    @classmethod
    def paper(
        cls,
        *,
        sigma_f: Scale | None = None,
        sigma_eps: Scale | None = None,
        sigma_g: Scale | None = None,
        sigma_eta: Scale | None = None,
        beta_f_mean: Sequence[float] = (0, 0, 0, -2),
        beta_f_sd: Sequence[float] = (3, 0, 0, 0.7),
        beta_g_mean: Sequence[float] = (math.pi, 0, 0, 0),
        beta_g_sd: Sequence[float] = (0, 0, 0, 0),
        x0_mean: float = math.pi,
        x0_concentration: float = 1 / 3,
        rounding: float | str = 0.0,
        step: str | float | None = None,
    ) -> "Model":
        """Mazumder and Bhattacharya's model, by default with no trend and every σ learned.

        A σ given as a number is fixed. The components of β multiply (1, t, cos z, sin z), and
        one whose sd is 0 is fixed at its mean.
        """
        observation = Equation(
            noise=_scale_or("sigma_eps", sigma_eps, _PAPER_NOISE),
            amplitude=_scale_or("sigma_f", sigma_f, _PAPER_AMPLITUDE),
            **_paper_terms("beta_f", beta_f_mean, beta_f_sd),
        )
        evolution = Equation(
            noise=_scale_or("sigma_eta", sigma_eta, _PAPER_NOISE),
            amplitude=_scale_or("sigma_g", sigma_g, _PAPER_AMPLITUDE),
            **_paper_terms("beta_g", beta_g_mean, beta_g_sd),
        )
        return cls(observation, evolution, x0_mean, x0_concentration, rounding, step)

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Model":
        """The paper's settings for its "simulation", "wind", "spawning" or "whale" study.

        `changes` are arguments of `Model.paper`; `sigma_f=None`, say, learns that σ.
        """
        one_of("the preset", name, PRESETS)
        return cls.paper(**{**PRESETS[name], **changes})

    @classmethod
    def tracking(
        cls,
        periods: Sequence[float] = (),
        *,
        covariates: Sequence[str] = (),
        circular_covariates: Sequence[str] = (),
        sigma_eps: Scale | None = None,
        sigma_eta: Scale | None = None,
        volatility: Volatility | None = _TRACKING_VOLATILITY,
        rounding: float | str = "auto",
        step: str | float | None = None,
    ) -> "Model":
        """The forecasting model: each reading is the true direction plus heavy-tailed noise.

        The direction takes heavy-tailed steps and is pulled toward a prevailing direction that
        drifts, and that may depend on `periods` (in time steps) and on covariates. Both
        noises have calm and restless spells.
        """
        observation = dataclasses.replace(
            _TRACKING_OBSERVATION,
            noise=_scale_or("sigma_eps", sigma_eps, _TRACKING_OBSERVATION.noise),
        )
        evolution = dataclasses.replace(
            _TRACKING_EVOLUTION,
            noise=_scale_or("sigma_eta", sigma_eta, _TRACKING_EVOLUTION.noise),
            periods=periods,  # type: ignore[arg-type]
            covariates=covariates,  # type: ignore[arg-type]
            circular_covariates=circular_covariates,  # type: ignore[arg-type]
        )
        return cls(
            observation,
            evolution,
            x0_concentration=0,
            rounding=rounding,
            step=step,
            volatility=volatility,
        )

    @classmethod
    def station(
        cls,
        periods: Sequence[float] | None = None,
        *,
        rounding: float | str = "auto",
        step: str | float | None = None,
    ) -> "Model":
        """The model that `train` chooses: tracking, with a station's learned `Habits`."""
        return cls(
            Equation(degree=1, noise=LogNormal(0.05, 1.5), speed_power=0.5),
            Equation(degree=1, noise=LogNormal(0.15, 2)),
            x0_concentration=0,
            rounding=rounding,
            step=step,
            habits=Habits(periods),  # type: ignore[arg-type]
        )

    def readers(self, first: str = "") -> tuple[Channel, ...]:
        """Every channel, led by the observation under the name `first`."""
        if self.observation is None:
            return self.channels
        return (Channel(first, self.observation, "angle", self.rounding), *self.channels)

    @property
    def equations(self) -> dict[str, Equation]:
        """Each channel's equation under "f", "f2", ..., and last the evolution under "g"."""
        own = [self.observation] * (self.observation is not None)
        own += [channel.equation for channel in self.channels]
        named: dict[str, Any] = {channel_label(place): one for place, one in enumerate(own)}
        return named | {"g": self.evolution}

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """Every covariate that any equation uses."""
        used = (e.covariates + e.circular_covariates for e in self.equations.values())
        return tuple(dict.fromkeys(name for names in used for name in names))

    @property
    def learned_scales(self) -> tuple[str, ...]:
        """The public names of the scales that have priors."""
        return tuple(
            name
            for letter, equation in self.equations.items()
            for name, learned in zip(scale_names(letter), equation.learned, strict=True)
            if learned
        )

    def with_scales(self, **scales: Scale) -> "Model":
        """A copy with scales replaced by public name, as in `with_scales(sigma_eps=0.1)`."""
        known = [name for label in self.equations for name in scale_names(label)]
        for name in scales:
            one_of("a scale's name", name, known)

        def changed(label: str, equation: Equation) -> Equation:
            pairs = zip(SCALES, scale_names(label), strict=True)
            changes: dict[str, Any] = {
                field: as_scale(name, scales[name]) for field, name in pairs if name in scales
            }
            return dataclasses.replace(equation, **changes)

        *own, evolution = (changed(*pair) for pair in self.equations.items())
        observation = None if self.observation is None else own.pop(0)
        channels = tuple(
            dataclasses.replace(channel, equation=equation)
            for channel, equation in zip(self.channels, own, strict=True)
        )
        return dataclasses.replace(
            self, observation=observation, evolution=evolution, channels=channels
        )

    def to_dict(self) -> dict[str, Any]:
        """The model as JSON-ready data."""
        return _encode(self)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Model":
        """The model that `to_dict` described."""
        return _decode(data)


def as_model(model: Any) -> Model:
    """What a user passed as the model; None means `Model.tracking()`."""
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model must be a Model, such as Model.tracking(), not {model!r}")
    return model or Model.tracking()


def _scale_or(name: str, value: Scale | None, default: Scale) -> Scale:
    return default if value is None else as_scale(name, value)


def _paper_terms(name: str, means: Any, sds: Any) -> dict[str, Any]:
    for suffix, values in (("mean", means), ("sd", sds)):
        if not hasattr(values, "__len__") or len(values) != len(PAPER_TERMS):
            raise InputError(f"{name}_{suffix} needs four numbers (1, t, cos, sin): {values!r}")
    return {
        term: Normal(
            finite_number(f"{name}_mean", mean), positive_number(f"{name}_sd", sd, or_zero=True)
        )
        for term, mean, sd in zip(PAPER_TERMS, means, sds, strict=True)
    }


_KINDS = {
    kind.__name__: kind
    for kind in (
        Model,
        Equation,
        Channel,
        Step,
        Fault,
        Habits,
        Volatility,
        Normal,
        InverseGamma,
        LogNormal,
    )
}


def _encode(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_encode, value))
    if not dataclasses.is_dataclass(value):
        return value
    # "kind" names the class, so a field of that name is stored as "its_kind".
    fields = {"its_kind" if k == "kind" else k: _encode(v) for k, v in vars(value).items()}
    return {"kind": type(value).__name__} | fields


def _decode(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_decode, value))
    if not isinstance(value, Mapping):
        return value
    fields = {k.removeprefix("its_"): _decode(v) for k, v in value.items() if k != "kind"}
    return _KINDS[value["kind"]](**fields)
