"""Captions of any length as rows of one length."""

from collections.abc import Sequence
from typing import Any

import numpy as np

PAD = -1  # fills a text position that the caption does not


def padded(
    rows: Sequence[Sequence[Any]], length: int, vector: tuple[int, ...] = ()
) -> tuple[np.ndarray, int]:
    """Rows of ids, or of vectors of that shape, as one array, and how many of them were cut."""
    text = np.full((len(rows), length, *vector), PAD, np.float32 if vector else np.int64)
    for target, row in zip(text, rows, strict=True):
        target[: len(row)] = np.reshape(row[:length], (-1, *vector))
    return text, sum(len(row) > length for row in rows)
