"""What the package raises and warns with, and the checks on plain settings."""

import contextlib
import math
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Data, a file or a setting that cannot be used. The message names the cause."""


class NumericalError(ArithmeticError):
    """A computation broke down; no result is returned rather than one holding NaN."""


class ConvergenceWarning(UserWarning):
    """The draws, or an estimate made from them, should not be trusted yet."""


class DataWarning(UserWarning):
    """The data were read, but in a way that deserves a second look."""


def warn(message: str, kind: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, level)


def doubt(message: str, notes: list[str]) -> None:
    """Warn about how data were read, and keep the warning with them."""
    notes.append(message)
    warn(message)


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, or raise `InputError` naming the setting."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {value}, above the limit of {most:,}; ask for less")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    """Return `value` as a finite float, or raise `InputError` naming the setting."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a positive float, or raise `InputError` naming the setting."""
    number = finite_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        bound = "zero or more" if or_zero else "above zero"
        raise InputError(f"{name} must be {bound}, not {value!r}")
    return number


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise `InputError` unless `value` is among `choices`."""
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


class NoRowsError(InputError):
    """A source with no rows of data."""


class Survivors(dict):
    """The results of many stations by name, without those in `failed`, which holds the reasons."""

    def __init__(self, what: str = "series") -> None:
        super().__init__()
        self._what, self._errors = what, dict[Any, Exception]()

    @property
    def failed(self) -> dict[Any, str]:
        """Why each station that is missing could not be done."""
        return {name: str(error) for name, error in self._errors.items()}

    @contextlib.contextmanager
    def attempt(self, name: Any) -> Iterator[None]:
        """Note an error of this station's own, and go on."""
        try:
            yield
        except (InputError, NumericalError) as error:
            self._errors[name] = error

    def report(self) -> None:
        """Warn of each failure; but if nothing at all was done, raise the first."""
        for name, error in self._errors.items():
            if not self:
                raise type(error)(f"{self._what} {name!r}: {error}") from error
            warn(f"{self._what} {name!r} is left out: {error}")
