"""`Training`: how a tracker's training went."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

_UNIFORM_SCORE = 0.05
# A total log score is a log likelihood ratio, so on uniform readings any forecaster reaches this
# at most one time in twenty (Markov's inequality).
_LUCKY_TOTAL = math.log(20)


def _beats_uniform(figures: Mapping[str, float]) -> bool:
    return figures["log_score"] >= max(_UNIFORM_SCORE, _LUCKY_TOTAL / figures["origins"])


def clearly_behind(figures: Mapping[str, float]) -> bool:
    """Whether figures like `Training.held_out` trail persistence beyond chance and a trifle."""
    return bool(figures) and figures["ahead"] < -max(2 * figures["error"], _UNIFORM_SCORE)


class Training(NamedTuple):
    """How a tracker was trained.

    Attributes:
        rows: how many of the series' rows it learned from.
        iterations, converged: of the optimiser.
        held_out: forecasts of the last of those rows by a copy that never saw them: the number of
            `origins`, the `log_score` and `coverage_90`, and by how much it is `ahead` of
            persistence, with that figure's standard `error`. Empty if the rows were too few.
        searched: whether the sensors' steps and faults were searched for, rather than given.
        reading: the options with which the command line reads later files.
        findings: what was found about the sensors, in sentences.
        by_lead: the columns of `skill()`.
        worth: for each kind of input, the held-out log score that it adds: to 6 steps, and beyond.
        unused: the inputs that showed no bearing on the forecast.
    """

    rows: int
    iterations: int
    converged: bool
    held_out: Mapping[str, float]
    searched: bool
    seed: int
    device: str
    reading: Mapping[str, Any]
    findings: Sequence[str] = ()
    by_lead: Mapping[str, Sequence[Any]] = {}
    worth: Mapping[str, Sequence[float]] = {}
    unused: Sequence[str] = ()

    @property
    def forecasts_well(self) -> bool:
        """False if its held-out forecasts were behind persistence, or no better than a guess."""
        held = self.held_out
        return not held or (held["ahead"] >= 0 and _beats_uniform(held))

    def describe(self, reads_angles: bool) -> list[str]:
        """How it went, in sentences."""
        held, count = self.held_out, f"{self.iterations} iterations."
        lines = [f"The optimiser converged in {count}"]
        if not self.converged:
            lines = [f"NOT CONVERGED: the optimiser was still moving after {count}"]
        if not held:
            reason = "The rows are too few" if reads_angles else "No angle is read"
            return [*lines, f"{reason}, so its forecasts were not checked."]
        lines.append(
            f"At {held['origins']:.0f} held-out origins its forecasts score "
            f"{held['log_score']:.2f} nats above uniform, {abs(held['ahead']):.2f} +/- "
            f"{held['error']:.2f} {'ahead of' if held['ahead'] >= 0 else 'BEHIND'} persistence; "
            f"its 90% regions cover {held['coverage_90']:.0%}."
        )
        if held["log_score"] < -_UNIFORM_SCORE:
            lines.append("That is WORSE than a uniform guess: those rows were unlike the rest.")
        elif held["log_score"] < _UNIFORM_SCORE:
            lines.append("That is close to uniform: it has learned nothing about the next reading.")
        elif not _beats_uniform(held):
            lines.append("On so few origins, that lead over uniform may be luck.")
        return lines + self._by_lead_in_words() + self._inputs_in_words()

    def skill(self) -> pd.DataFrame:
        """Held-out scores by method and lead, with errors in the series' units."""
        columns = ["method", "horizon", "log_score", "coverage_90", "absolute_error"]
        return pd.DataFrame(self.by_lead, columns=columns).set_index(columns[:2]).sort_index()

    def _by_lead_in_words(self) -> list[str]:
        table, lines = self.skill(), []
        for method, whose in (("model", "By lead"), ("raw guide", "The raw guide")):
            if method in table.index:
                own = table.loc[method].drop(index=[2, 4, 5], errors="ignore")
                each = (
                    f"{lead}: {score:.2f}, {share:.0%}, {error:.3g}"
                    for lead, score, share, error in own.itertuples()
                )
                lines.append(f"{whose} (score, coverage, mean error): {'; '.join(each)}.")
        return lines

    def _inputs_in_words(self) -> list[str]:
        lines = [
            f"The {role.replace('_', ' ')} added {gains[0]:.2f} nats up to 6 steps"
            + "".join(f", and {gain:.2f} beyond" for gain in gains[1:])
            + "."
            for role, gains in self.worth.items()
        ]
        if self.unused:
            lines.append(
                "These showed no bearing on the forecast, and are not used: "
                f"{', '.join(self.unused)}."
            )
        return lines
