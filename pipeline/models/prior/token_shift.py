"""Token shift, an aid for short runs: an MLP takes some of its input from neighbouring codes.

Attention needs hundreds of steps to find those neighbours. The text is left as it is.
"""

import torch
import torch.nn.functional as F


def shift_distances(grid: int) -> tuple[int, ...]:
    """How far back each of the first quarters of the channels comes from.

    A position holds the code before its target. So these are the code above the target, the one
    above and to its right, and the second before it.
    """
    return grid - 1, max(0, grid - 2), 1


def shift_tokens(x: torch.Tensor, grid: int) -> torch.Tensor:
    """`x` is (batch, positions, width), and ends with the image. Before its start are zeros."""
    length, distances = grid**2, shift_distances(grid)
    text, image = x.split([x.shape[1] - length, length], 1)
    *quarters, rest = _quarters(image, len(distances))
    moved = [F.pad(part, (0, 0, by, -by)) for part, by in zip(quarters, distances, strict=True)]
    return torch.cat([text, torch.cat([*moved, rest], -1)], 1)


def _quarters(x: torch.Tensor, count: int) -> tuple[torch.Tensor, ...]:
    quarter = x.shape[-1] // 4
    return x.split_with_sizes([quarter] * count + [x.shape[-1] - count * quarter], -1)


class ShiftCache:
    """`shift_tokens` a position at a time, from a ring of the last row's channels."""

    def __init__(self, grid: int) -> None:
        self._distances = shift_distances(grid)
        self._slots = max(self._distances) + 1

    @property
    def nbytes(self) -> int:
        return self._rings.nbytes

    def mix_text(self, x: torch.Tensor) -> torch.Tensor:
        captions, _, width = x.shape
        self._rings = x.new_zeros(self._slots, captions, 1, len(self._distances), width // 4)
        return x

    def fan_out(self, candidates: int) -> None:
        self._rings = self._rings.repeat_interleave(candidates, 2)

    def mix(self, position: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        """`x` is (captions, candidates, width)."""
        *quarters, rest = _quarters(x, len(self._distances))
        self._rings.index_copy_(0, position % self._slots, torch.stack(quarters, 2)[None])
        moved = [
            self._rings.select(3, quarter).index_select(0, (position - by) % self._slots)[0]
            for quarter, by in enumerate(self._distances)
        ]
        return torch.cat([*moved, rest], -1)
