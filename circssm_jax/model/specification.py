"""`Model`: two equations, the prior of the first state, and how time is counted."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from circssm_jax.errors import InputError, finite_number, one_of, positive_number
from circssm_jax.model.equation import PAPER_TERMS, SCALES, Equation
from circssm_jax.model.presets import PRESETS
from circssm_jax.model.priors import InverseGamma, LogNormal, Normal, Scale, Volatility, as_scale

# Public names of each equation's scales, in the order of `SCALES`.
SCALE_NAMES = {
    "f": ("sigma_eps", "sigma_f", "time_scale_f", "tails_eps"),
    "g": ("sigma_eta", "sigma_g", "time_scale_g", "tails_eta"),
}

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
        observation: the equation from x_t to y_t, the paper's f.
        evolution: the equation from x_{t-1} to x_t, the paper's g.
        x0_mean, x0_concentration: the von Mises prior of x_0.
        rounding: the width in radians to which readings are rounded; 0 for none, or "auto"
            to take it from the data.
        step: the length of one time step, such as "1h"; None for the series' usual step;
            "row" to ignore the time stamps and count one row as one step, as the paper does.
        volatility: None for noises of constant size, as in the paper.
    """

    observation: Equation
    evolution: Equation
    x0_mean: float = math.pi
    x0_concentration: float = 1 / 3
    rounding: float | str = 0.0
    step: str | float | None = None
    volatility: Volatility | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(equation, Equation) for equation in self.equations.values()):
            raise InputError("observation and evolution must each be an Equation")
        if not isinstance(self.volatility, Volatility | None):
            raise InputError(f"volatility must be a Volatility or None, not {self.volatility!r}")
        concentration = positive_number("x0_concentration", self.x0_concentration, or_zero=True)
        object.__setattr__(self, "x0_concentration", concentration)
        object.__setattr__(self, "x0_mean", finite_number("x0_mean", self.x0_mean))
        if self.rounding != "auto":
            width = positive_number("rounding", self.rounding, or_zero=True)
            if width > math.pi / 4 + 1e-9:
                raise InputError(f"rounding is in radians and at most π/4, not {self.rounding}")
            object.__setattr__(self, "rounding", width)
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

    @property
    def equations(self) -> dict[str, Equation]:
        """The two equations under the paper's letters, "f" and "g"."""
        return {"f": self.observation, "g": self.evolution}

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """Every covariate that either equation uses."""
        used = (e.covariates + e.circular_covariates for e in self.equations.values())
        return tuple(dict.fromkeys(name for names in used for name in names))

    @property
    def learned_scales(self) -> tuple[str, ...]:
        """The public names of the scales that have priors."""
        return tuple(
            name
            for letter, equation in self.equations.items()
            for name, learned in zip(SCALE_NAMES[letter], equation.learned, strict=True)
            if learned
        )

    def with_scales(self, **scales: Scale) -> "Model":
        """A copy with scales replaced by public name, as in `with_scales(sigma_eps=0.1)`."""
        for name in scales:
            one_of("a scale's name", name, SCALE_NAMES["f"] + SCALE_NAMES["g"])

        def changed(letter: str) -> Equation:
            pairs = zip(SCALES, SCALE_NAMES[letter], strict=True)
            changes: dict[str, Any] = {
                field: as_scale(name, scales[name]) for field, name in pairs if name in scales
            }
            return dataclasses.replace(self.equations[letter], **changes)

        return dataclasses.replace(self, observation=changed("f"), evolution=changed("g"))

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
    kind.__name__: kind for kind in (Model, Equation, Normal, InverseGamma, LogNormal, Volatility)
}


def _encode(value: Any) -> Any:
    if not dataclasses.is_dataclass(value):
        return value
    return {"kind": type(value).__name__} | {k: _encode(v) for k, v in vars(value).items()}


def _decode(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    return _KINDS[value["kind"]](**{k: _decode(v) for k, v in value.items() if k != "kind"})
