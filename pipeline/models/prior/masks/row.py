"""Back to the same column of the row before."""

import numpy as np


def sees(query: np.ndarray, key: np.ndarray, grid: int, kernel: int) -> np.ndarray:
    return query - key <= grid
