"""Every earlier position."""

import numpy as np


def sees(query: np.ndarray, key: np.ndarray, grid: int, kernel: int) -> np.ndarray:
    return key <= query
