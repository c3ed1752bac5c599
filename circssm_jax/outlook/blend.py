"""`Outlook`: networks, a linear model and persistence, pooled with the filter by lead."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from circssm_jax import tuned
from circssm_jax.circular import grids
from circssm_jax.data.inputs import AHEAD, PAST
from circssm_jax.habits.memory import Past
from circssm_jax.outlook import mixture
from circssm_jax.outlook.linear import Linear, projected_normal
from circssm_jax.outlook.setting import Prospect, Setting, Situation

FILTER, NETWORK, LINEAR, PERSISTENCE, HARMONIC = range(5)
"""The members of the pool. The last is the linear model, as if nothing had been read."""

FORGOTTEN = 10**6
"""A gap after which nothing is left of the last reading."""


class Question(NamedTuple):
    """Forecasts that are wanted: from each of some origins, at (origin, lead) leads."""

    past: Past  # standardised
    situation: Situation
    prospect: Prospect
    origins: np.ndarray  # as rows of the prospect
    leads: np.ndarray
    kept: np.ndarray  # (origin, source): the inputs that may be used
    last: Any = None  # the last row of the prospect that is known

    def without(self, setting: Setting, roles: Collection[str]) -> "Question":
        """As if these kinds of input were missing."""
        return self._replace(
            kept=self.kept & np.array([one.role not in roles for one in setting.sources], bool)
        )

    def far(self, setting: Setting) -> "Question":
        """As if nothing had been read for a very long time."""
        situation = self.situation._replace(present=self.situation.present & False)
        return self._replace(situation=situation._replace(gap=0 * situation.gap + FORGOTTEN))


def knots(horizon: int) -> np.ndarray:
    """The leads at which the pool's shares are set. The last stands for all beyond the horizon."""
    doubling = tuned.FILTERED_LEADS * 2 ** np.arange(1, 12)
    leads = np.r_[1, 2, 4, 8, tuned.FILTERED_LEADS + 1, doubling]
    return np.r_[leads[leads < horizon], horizon, horizon + 1]


@dataclass(frozen=True, eq=False)
class Outlook:
    """Forecasts of what the angle channels read together.

    Attributes:
        horizon: the furthest lead that was trained.
        scales: the size of each column of a situation.
        own: which columns of the habits' features are read.
        networks, votes: the networks, and the share of each among them.
        shares: (inputs known up to now, inputs known ahead, knot, member).
        spreads: (knot, cell): the density of persistence's error.
    """

    setting: Setting
    horizon: int
    scales: np.ndarray
    own: np.ndarray
    linear: Linear
    networks: tuple[mixture.Weights, ...] = ()
    votes: Any = ()
    shares: Any = ()
    spreads: Any = ()

    def read(
        self, asked: Question
    ) -> tuple[mixture.Seen, tuple[np.ndarray, np.ndarray], np.ndarray]:
        """What the networks read; the linear forecast; and whether each target is guided."""
        setting, origins = self.setting, asked.origins[:, None]
        target = setting.target(
            asked.prospect, origins, origins + asked.leads, asked.kept[:, None], asked.last
        )
        situation = asked.situation._replace(present=asked.situation.present & asked.kept)
        leads = np.where(
            situation.gap[:, None] >= FORGOTTEN, self.horizon, asked.leads.clip(max=self.horizon)
        )
        linear = self.linear.predict(setting, situation, target, leads)
        past = asked.past._replace(features=asked.past.features * self.own)
        read = mixture.seen(
            setting, self.scales, past, situation, target, linear, leads, self.horizon
        )
        return read, linear, target.guided

    def _between_knots(self, reach: np.ndarray) -> np.ndarray:
        """(origin, lead, knot): the weights that interpolate, so far from the last reading."""
        places = np.arange(len(own := knots(self.horizon)))
        return (1 - np.abs(np.interp(reach, own, places)[..., None] - places)).clip(0)

    def persisting(self, asked: Question, angles: np.ndarray) -> np.ndarray:
        """(origin, lead, angle): persistence. A reading older than the horizon is forgotten."""
        gap = asked.situation.gap[:, None]
        reach = np.maximum((asked.leads + gap).clip(max=self.horizon), gap)
        errors = self._between_knots(reach).astype(np.float32) @ self.spreads
        cells = grids.cell_of(angles - asked.past.anchor[:, None, None], errors.shape[-1])
        return np.take_along_axis(errors, cells, -1)

    def _shares(self, asked: Question, guided: np.ndarray) -> np.ndarray:
        """(origin, lead, member)."""
        up_to_now = [one.role in PAST for one in self.setting.sources]
        informed = (asked.situation.present & asked.kept)[:, up_to_now].any(axis=1)[:, None]
        weights = self._between_knots(asked.leads + asked.situation.gap[:, None])
        return (weights[..., None] * self.shares[informed * 1, guided * 1]).sum(axis=-2)

    def _pooled(self, asked: Question, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        read, linear, guided = self.read(asked)
        shares = self._shares(asked, guided).astype(np.float32)[..., None]
        total = shares[:, :, LINEAR] * projected_normal(*linear, angles)
        total += shares[:, :, PERSISTENCE] * self.persisting(asked, angles)
        if shares[:, :, HARMONIC].any():
            unread = self.read(asked.far(self.setting))[1]
            total += shares[:, :, HARMONIC] * projected_normal(*unread, angles)
        for weights, vote in zip(self.networks, self.votes, strict=True):
            total += (
                shares[:, :, NETWORK] * np.float32(vote) * mixture.density(weights, read, angles)
            )
        return total, shares[:, :, FILTER, 0]

    def forecast(self, asked: Question, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(origin, lead, angle) densities that lack the filter's share of the pool; and that share.

        Beyond the horizon, what the origin knew fades away.
        """
        density, share = self._pooled(asked, angles)
        if (beyond := (asked.leads / self.horizon - 1).clip(0)).any():
            left = np.exp(-tuned.FADING * beyond).astype(np.float32)
            far = self._pooled(asked.far(self.setting), angles)[0]
            return far + left[..., None] * (density - far), share * left
        return density, share

    @property
    def roles(self) -> list[str]:
        """The kinds of input that it reads."""
        return [
            role
            for role in (*PAST, *AHEAD)
            if any(one.role == role for one in self.setting.sources)
        ]
