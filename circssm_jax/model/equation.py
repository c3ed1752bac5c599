"""`Equation`: the specification of one wrapped Gaussian-process regression."""

from dataclasses import dataclass
from typing import Any

from circssm_jax.errors import InputError, one_of, positive_number, whole_number
from circssm_jax.model.priors import Normal, Scale, as_periods, as_scale, listed

SCALES = ("noise", "amplitude", "time_scale", "tails")
PAPER_TERMS = ("intercept", "trend", "cos", "sin")
CARRIERS = ("", "*cos", "*sin")

_ZERO = Normal()


@dataclass(frozen=True)
class Equation:
    """A regression of one angle on another, z, at time t:

        output = degree·z + h(t, z)'β + a(t) cos z + b(t) sin z + noise   (mod 2π)

    A model has one for each channel of readings (z = x_t) and one for the evolution
    (z = x_{t-1}). Angles are in radians and times in steps. Each scale is a number, which fixes
    it, or a prior.

    Attributes:
        noise: the sd of the noise (σ_ε or σ_η).
        degree: 0 as in the paper, or ±1 for an output that follows ±z.
        amplitude: the sd of the Gaussian processes a and b (σ_f or σ_g); None for no GP.
        time_scale: ℓ in their correlation exp(-Δt²/2ℓ²); None ties it to the amplitude as
            the paper does, exp(-σ⁴Δt²).
        tails: None for normal noise. Otherwise the noise is a mixture of three normals
            with sds noise/r, noise and noise·r, where r = 1 + tails, and one
            value in a thousand is uniform.
        intercept, trend, cos, sin: priors for the coefficients of 1, t, cos z and sin z.
        periods: each period P adds cos(2πt/P) and sin(2πt/P) as features.
        covariates: names of linear covariates; each is a feature once standardised.
        circular_covariates: names of angles; their cosines and sines are features.
        feature_sd: each feature enters three times, multiplied by 1, cos z and sin z, with
            coefficients that are normal about 0 with this sd.
        harmonics: above 1, adds cos kz and sin kz for each k from 2 up to this.
        harmonic_sd: their coefficients are normal about 0 with this sd, divided by k.
        speed_power: the noise's sd is multiplied by (usual speed / speed) to this power.
    """

    noise: Scale
    degree: int = 0
    amplitude: Scale | None = None
    time_scale: Scale | None = None
    tails: Scale | None = None
    intercept: Normal = _ZERO
    trend: Normal = _ZERO
    cos: Normal = _ZERO
    sin: Normal = _ZERO
    periods: tuple[float, ...] = ()
    covariates: tuple[str, ...] = ()
    circular_covariates: tuple[str, ...] = ()
    feature_sd: float = 0.3
    harmonics: int = 1
    harmonic_sd: float = 0.3
    speed_power: float = 0.0

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        one_of("degree", self.degree, (0, 1, -1))
        settle("degree", int(self.degree))
        for name in SCALES:
            if name == "noise" or getattr(self, name) is not None:
                settle(name, as_scale(name, getattr(self, name)))
        if self.amplitude is None and self.time_scale is not None:
            raise InputError("time_scale belongs to the Gaussian process: give an amplitude too")
        for name in PAPER_TERMS:
            if not isinstance(getattr(self, name), Normal):
                settle(name, Normal(getattr(self, name)))
        settle("periods", as_periods(self.periods))
        settle("covariates", tuple(map(str, listed(self.covariates))))
        settle("circular_covariates", tuple(map(str, listed(self.circular_covariates))))
        settle("feature_sd", positive_number("feature_sd", self.feature_sd))
        settle("harmonics", whole_number("harmonics", self.harmonics, most=16))
        settle("harmonic_sd", positive_number("harmonic_sd", self.harmonic_sd))
        settle("speed_power", positive_number("speed_power", self.speed_power, or_zero=True))
        if len(set(self.terms)) < len(self.terms):
            raise InputError("a period or a covariate is listed twice")

    @property
    def features(self) -> tuple[str, ...]:
        """The names of the functions of time that periods and covariates add."""
        angles = [f"2pi t/{period:g}" for period in self.periods] + [*self.circular_covariates]
        return (*(f"{f}({angle})" for angle in angles for f in ("cos", "sin")), *self.covariates)

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each component of β; the paper's four come first."""
        added = (f"[{name}]{carrier}" for name in self.features for carrier in CARRIERS)
        waves = (f"{wave} {k}z" for k in range(2, self.harmonics + 1) for wave in ("cos", "sin"))
        return (*PAPER_TERMS, *added, *waves)

    @property
    def coefficients(self) -> tuple[Normal, ...]:
        """The prior of each component of β."""
        added = [Normal(0, self.feature_sd)] * (len(CARRIERS) * len(self.features))
        added += [Normal(0, self.harmonic_sd / (k // 2)) for k in range(4, 2 * self.harmonics + 2)]
        return (self.intercept, self.trend, self.cos, self.sin, *added)

    @property
    def scales(self) -> tuple[Scale | None, ...]:
        """The four scales, in the order of `SCALES`."""
        return tuple(getattr(self, name) for name in SCALES)

    @property
    def learned(self) -> tuple[bool, ...]:
        """Which of the four scales have a prior."""
        return tuple(scale is not None and not isinstance(scale, float) for scale in self.scales)

    @property
    def is_random_walk(self) -> bool:
        """Whether the output is z plus noise, and nothing else."""
        still = not any(prior.mean or prior.sd for prior in self.coefficients)
        return self.degree == 1 and still and self.amplitude is None

    @property
    def is_papers(self) -> bool:
        """Whether this is the paper's form, with none of the generalisations."""
        plain = self.degree == 0 and self.time_scale is None and self.tails is None
        plain = plain and self.harmonics == 1 and not self.speed_power
        return plain and self.amplitude is not None and not self.features
