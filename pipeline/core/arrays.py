"""NumPy arrays on disk: written atomically, and read without being loaded."""

from pathlib import Path

import numpy as np

from pipeline.core import files
from pipeline.core.errors import TesseraError


def write_array(path: Path, array: np.ndarray) -> None:
    with files.atomic(path) as partial, partial.open("wb") as file:
        np.save(file, array)


def read_array(path: Path) -> np.ndarray:
    try:
        array: np.ndarray = np.load(path, mmap_mode="r")
    except (FileNotFoundError, ValueError, EOFError) as error:
        raise TesseraError(
            f"{path} is missing or damaged ({error}). Restore it or make it again."
        ) from None
    return array
