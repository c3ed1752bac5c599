"""`Training`: how a tracker's training went."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

_UNIFORM_SCORE = 0.05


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

    @property
    def forecasts_well(self) -> bool:
        """False if its held-out forecasts were behind persistence, or no better than a guess."""
        held = self.held_out
        return not held or (held["ahead"] >= 0 and held["log_score"] >= _UNIFORM_SCORE)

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
        if held["log_score"] < _UNIFORM_SCORE:
            lines.append("That is close to uniform: it has learned nothing about the next reading.")
        return lines
