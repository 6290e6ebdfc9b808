"""Gradient scaling for float16: per resblock (section 2.4 and appendix D), or of the whole loss."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch

if TYPE_CHECKING:  # every trainer imports this module, and must not rerun with the prior's keys
    from pipeline.config.train_prior import GradientScaling

EXPONENTS = range(-24, 16)  # of float16, subnormals included
INITIAL_LOSS_SCALE = 2.0**16
LOSS_SCALE_GROWTH_INTERVAL = 2000


class ScaleGradient(torch.autograd.Function):
    """The identity, whose backward pass scales the gradient and may filter it (figure 4)."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, factor: torch.Tensor, filtered: bool) -> torch.Tensor:
        ctx.factor, ctx.filtered = factor, filtered
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        if ctx.filtered:  # an overflow here must not lower the scales of the resblocks before
            gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
        return gradient * ctx.factor, None, None


class GradientScales:
    """Kept as logarithms and without the factor M, so that a run can resume on other ranks."""

    def __init__(self, params: "GradientScaling", resblocks: int, ranks: int) -> None:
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


class LossScale:
    """Standard loss scaling, which is enough for every model but the prior."""

    def __init__(self, enabled: bool) -> None:
        self.enabled, self._clean_steps = enabled, 0
        self.value = INITIAL_LOSS_SCALE if enabled else 1.0

    def update(self, finite: bool) -> None:
        if not self.enabled:
            return
        self._clean_steps = self._clean_steps + 1 if finite else 0
        if not finite:
            self.value /= 2
        elif self._clean_steps % LOSS_SCALE_GROWTH_INTERVAL == 0:
            self.value *= 2

    def state(self) -> dict[str, Any]:
        return {"loss_scale": self.value, "clean_steps": self._clean_steps, "scaled": self.enabled}

    def restore(self, state: Mapping[str, Any]) -> None:
        """With `precision: auto`, a run may resume on a device that takes another type."""
        if self.enabled and state.get("scaled", True):
            self.value, self._clean_steps = state["loss_scale"], state["clean_steps"]


def count_exponents(gradient: torch.Tensor) -> torch.Tensor:
    """A histogram of a float16 gradient: zeros, each of EXPONENTS, then nonfinite values."""
    exponents = gradient.float().abs().log2().floor().nan_to_num(EXPONENTS.stop)
    bins = exponents.clamp(EXPONENTS.start - 1, EXPONENTS.stop).long() - (EXPONENTS.start - 1)
    return torch.bincount(bins.flatten(), minlength=len(EXPONENTS) + 2)
