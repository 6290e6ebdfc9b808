"""The row, column and convolutional attention masks (appendix B.1)."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Mask:
    kind: str
    text_length: int
    grid: int
    kernel: int = 11

    def allowed_distances(self) -> np.ndarray:
        """For each distance back in raster order, whether one image position sees the other."""
        distance = np.arange(self.grid**2)
        if self.kind == "row":
            return distance <= self.grid
        if self.kind == "column":
            return distance % self.grid == 0
        if self.kind == "convolutional":
            half = self.kernel // 2
            rows, columns = np.ogrid[: half + 1, -half : half + 1]
            return np.isin(distance, rows * self.grid + columns)
        return np.ones(len(distance), bool)

    def among_image(self) -> np.ndarray:
        """Queries along the first axis, keys along the second."""
        position = np.arange(self.grid**2)
        distance = position[:, None] - position
        return (distance >= 0) & self.allowed_distances()[np.abs(distance)]

    def dense(self) -> np.ndarray:
        """The whole stream's mask. Every position sees all the text before it."""
        mask = np.tri(self.text_length + self.grid**2, dtype=bool)
        mask[self.text_length :, self.text_length :] = self.among_image()
        return mask
