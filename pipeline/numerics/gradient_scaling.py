"""Per-resblock gradient scaling (section 2.4, and guideline 1 of appendix D)."""

from collections.abc import Sequence
from typing import Any

import torch

from pipeline.config.train_prior import GradientScaling

EXPONENTS = range(-24, 16)  # of float16, subnormals included


class GradientScales:
    """Kept as logarithms and without the factor M, so that a run can resume on other ranks."""

    def __init__(self, params: GradientScaling, resblocks: int, ranks: int) -> None:
        self._params, self._ranks = params, ranks
        self.log2 = [params.initial_log2] * resblocks
        self._divided_at: list[int | None] = [None] * resblocks

    def values(self) -> list[float]:
        return [self._ranks * 2.0**exponent for exponent in self.log2]

    def update(self, overflowed: Sequence[bool], step: int) -> None:
        params = self._params
        if params.mode == "global":
            overflowed = [any(overflowed)] * len(overflowed)
        for index, overflow in enumerate(overflowed):
            exponent, last = self.log2[index], self._divided_at[index]
            if not overflow:
                exponent += 1 / params.doubling_steps
            elif last is None or step - last >= params.backoff_window:
                exponent -= 0.5
                self._divided_at[index] = step
            self.log2[index] = min(max(exponent, params.min_log2), params.max_log2)

    def state(self) -> dict[str, Any]:
        return {"log2": list(self.log2), "divided_at": list(self._divided_at)}

    def restore(self, state: dict[str, Any]) -> None:
        self.log2, self._divided_at = list(state["log2"]), list(state["divided_at"])


def count_exponents(gradient: torch.Tensor) -> torch.Tensor:
    """A histogram of a float16 gradient: zeros, each of EXPONENTS, then nonfinite values."""
    exponents = gradient.float().abs().log2().floor().nan_to_num(EXPONENTS.stop)
    bins = exponents.clamp(EXPONENTS.start - 1, EXPONENTS.stop).long() - (EXPONENTS.start - 1)
    return torch.bincount(bins.flatten(), minlength=len(EXPONENTS) + 2)
