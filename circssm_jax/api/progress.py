"""Progress for people: a bar in terminals and notebooks, or plain lines in a command's log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from tqdm import tqdm

LINE_SECONDS = 10.0
"""The least time between plain lines. It grows as a run does."""

_speaking = ContextVar("speaking", default=False)


@contextlib.contextmanager
def speaking() -> Iterator[None]:
    """Let long calls say what they expect, and keep saying so where no bar can be shown."""
    token = _speaking.set(True)
    try:
        yield
    finally:
        _speaking.reset(token)


def say(text: str) -> None:
    """Write a line to stderr, if `speaking`."""
    if _speaking.get():
        print(text, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    """A rough time in words."""
    if seconds < 90:
        return f"{max(5 * round(seconds / 5), 5)} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"


@contextlib.contextmanager
def progress_bar(wanted: bool, label: str) -> Iterator[Callable[..., None]]:
    """Yield `show(share, label=None)`. Unless `speaking`, nothing goes to a pipe or a log file."""
    visible = wanted and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    layout = "{desc}: {percentage:3.0f}%|{bar:30}| {elapsed}{postfix}"
    began = said = time.monotonic()
    first: list[float] = []  # the time and share at which the present pace began

    with tqdm(total=1.0, desc=label, bar_format=layout, disable=not visible, leave=False) as bar:

        def show(share: float, label: str = label) -> None:
            nonlocal said
            now, share, left = time.monotonic(), min(share, 1.0), ""
            if not first or share < first[1]:
                first[:] = now, share
            if first[1] < share < 1:
                left = (
                    f"about {duration((now - first[0]) * (1 - share) / (share - first[1]))} to go"
                )
            if visible:
                bar.n = share
                bar.set_postfix_str(left, refresh=False)
                bar.set_description_str(label)
            elif wanted and left and now - said >= max(LINE_SECONDS, (now - began) / 10):
                say(f"{label}: {share:.0%}, {left}")
                said = now

        yield show
