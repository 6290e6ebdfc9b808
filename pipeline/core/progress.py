"""Progress with time left: a bar on a terminal, an occasional line in a log."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

LOG_INTERVAL_SECONDS = 20


def progress(
    items: Iterable[Any] | None, label: str, total: int | None = None, initial: int = 0
) -> "tqdm[Any]":
    """Wrap `items`, or pass None and call `update`. Only the first rank shows anything."""
    terminal = sys.stderr.isatty()
    return tqdm(
        items,
        desc=label,
        total=total,
        initial=initial,
        disable=os.environ.get("RANK", "0") != "0",
        mininterval=0.2 if terminal else LOG_INTERVAL_SECONDS,
        maxinterval=2 * LOG_INTERVAL_SECONDS,
        delay=0.5,
        dynamic_ncols=terminal,
        bar_format=None
        if terminal
        else "{desc}: {n_fmt}/{total_fmt} [{elapsed}, {remaining} left{postfix}]\n",
    )
