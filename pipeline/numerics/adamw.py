"""AdamW with the variance clip and the 16-bit moments of appendix B.2."""

import math
from collections.abc import Collection, Iterable, Mapping

import torch

from pipeline.numerics.formats import SIGNED, UNSIGNED


class AdamW:
    """Weights named in `compact` keep their mean in 1-6-9 and their variance in 0-6-10.

    The arithmetic is float32, one tensor at a time, and each result is rounded once. Gains and
    biases are not decayed.
    """

    def __init__(
        self,
        weights: Mapping[str, torch.Tensor],
        compact: Collection[str],
        betas: tuple[float, float],
        epsilon: float,
        weight_decay: float,
        variance_clip: float,
    ) -> None:
        self._weights, self._betas, self._epsilon = weights, betas, epsilon
        self._weight_decay, self._variance_clip = weight_decay, variance_clip
        self.count = 0
        self.means, self.variances = (
            {
                name: torch.zeros_like(w, dtype=torch.int16 if name in compact else torch.float32)
                for name, w in weights.items()
            }
            for _ in range(2)
        )

    @torch.no_grad()
    def step(self, gradients: Iterable[tuple[str, torch.Tensor]], rate: float) -> None:
        """`gradients` may be lazy, so that few of them exist at once."""
        self.count += 1
        for name, gradient in gradients:
            self._update(name, gradient, rate)

    def _update(self, name: str, gradient: torch.Tensor, rate: float) -> None:
        stored, mean, variance = self._weights[name], self.means[name], self.variances[name]
        compact, (beta1, beta2) = mean.dtype == torch.int16, self._betas
        if compact:
            mean, variance = SIGNED.decode(mean), UNSIGNED.decode(variance)
        mean.lerp_(gradient, 1 - beta1)
        variance.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        variance.clamp_(max=self._variance_clip)

        correction = math.sqrt(1 - beta2**self.count)
        deviation = variance.sqrt().add_(self._epsilon * correction)
        weight = stored.float()
        if weight.ndim > 1:
            weight.mul_(1 - rate * self._weight_decay)
        weight.addcdiv_(mean, deviation, value=-rate * correction / (1 - beta1**self.count))
        if weight is not stored:
            stored.copy_(weight)
        if compact:
            self.means[name].copy_(SIGNED.encode(mean, saturate=True))
            self.variances[name].copy_(UNSIGNED.encode(variance))
