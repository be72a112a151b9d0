"""The callback by which long-running work reports its progress, and the bar that shows it."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

from tqdm import tqdm

Advance = Callable[[float], None]
"""Reports how many more shots are done. It raises CancelledError if the work should stop."""

POLL_SECONDS = 0.1
"""How often a wait looks up, to see whether it should end. On Windows, only then is Ctrl-C seen."""

PATIENCE = 3.0
"""The seconds before a bar appears."""


def progress_bar(
    name: str, shown: bool, items: Iterable[Any] | None = None, total: float | None = None
) -> Any:
    """Make a tqdm bar that shows the time spent and the time left.

    The bar appears only in a terminal or a notebook, and only after `PATIENCE` seconds.

    Args:
        name: The text before the bar.
        shown: False turns the bar off.
        items: What to iterate over, if the bar is to wrap an iterable.
        total: The amount of work that makes 100%.
    """
    in_notebook = "ipykernel" in sys.modules
    return tqdm(
        items,
        desc=name,
        total=total,
        delay=PATIENCE,
        leave=False,
        miniters=0,  # An update of nothing still moves the clock.
        disable=not shown or not (in_notebook or (sys.stderr is not None and sys.stderr.isatty())),
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left",
    )
