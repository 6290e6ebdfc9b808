"""The positions above."""

import numpy as np


def sees(query: np.ndarray, key: np.ndarray, grid: int, kernel: int) -> np.ndarray:
    return (query - key) % grid == 0
