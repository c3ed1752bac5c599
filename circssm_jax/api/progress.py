"""A progress bar for terminals and notebooks, driven between compiled chunks."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm


@contextlib.contextmanager
def progress_bar(wanted: bool, label: str) -> Iterator[Callable[..., None]]:
    """Yield `show(share, label=None)`. Nothing is written to a pipe or a log file."""
    visible = wanted and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    layout = "{desc}: {percentage:3.0f}%|{bar:30}| {elapsed}"
    with tqdm(total=1.0, desc=label, bar_format=layout, disable=not visible, leave=False) as bar:

        def show(share: float, label: str | None = None) -> None:
            bar.n = min(share, 1.0)
            bar.set_description_str(label or getattr(bar, "desc", ""))

        yield show
