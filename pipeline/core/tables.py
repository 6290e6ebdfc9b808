"""Tables of results on disk."""

from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.core.files import atomic

if TYPE_CHECKING:
    import pandas as pd


def write_frame(path: Path, table: "pd.DataFrame") -> None:
    """As CSV, without the index and with every digit."""
    with atomic(path) as partial:
        table.to_csv(partial, index=False, lineterminator="\n", errors="backslashreplace")
