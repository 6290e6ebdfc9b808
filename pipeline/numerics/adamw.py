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
        self.count, self._norm = 0, math.inf
        self.means, self.variances = (
            {
                name: torch.zeros_like(w, dtype=torch.int16 if name in compact else torch.float32)
                for name, w in weights.items()
            }
            for _ in range(2)
        )

    @torch.no_grad()
    def step(
        self, gradients: Iterable[tuple[str, torch.Tensor]], rate: float, norm: float = math.inf
    ) -> None:
        """`gradients` may be lazy, so that few of them exist at once. `norm` bounds them."""
        self.count += 1
        self._norm = norm
        for name, gradient in gradients:
            self._update(name, gradient, rate)

    def _stays_under_clip(self, gradient: torch.Tensor) -> bool:
        """The clip is all that PyTorch's fused kernel lacks. To look would stall a GPU."""
        limit = math.sqrt(self._variance_clip)
        return self._norm <= limit or (gradient.is_cpu and bool(gradient.norm() <= limit))

    def _update(self, name: str, gradient: torch.Tensor, rate: float) -> None:
        stored, mean, variance = self._weights[name], self.means[name], self.variances[name]
        compact, (beta1, beta2) = mean.dtype == torch.int16, self._betas
        decay = self._weight_decay if stored.ndim > 1 else 0.0
        if not compact and stored.dtype == torch.float32 and self._stays_under_clip(gradient):
            count = torch.full((), self.count, dtype=torch.float32, device=stored.device)
            torch._fused_adamw_(
                [stored],
                [gradient.contiguous()],
                [mean],
                [variance],
                [],
                [count],
                lr=rate,
                beta1=beta1,
                beta2=beta2,
                weight_decay=decay,
                eps=self._epsilon,
                amsgrad=False,
                maximize=False,
            )
            return
        if compact:
            mean, variance = SIGNED.decode(mean), UNSIGNED.decode(variance)
        mean.lerp_(gradient, 1 - beta1)
        variance.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        variance.clamp_(max=self._variance_clip)

        correction = math.sqrt(1 - beta2**self.count)
        deviation = variance.sqrt().add_(self._epsilon * correction)
        weight = stored.float().mul_(1 - rate * decay)
        weight.addcdiv_(mean, deviation, value=-rate * correction / (1 - beta1**self.count))
        if weight is not stored:
            stored.copy_(weight)
        if compact:
            self.means[name].copy_(SIGNED.encode(mean, saturate=True))
            self.variances[name].copy_(UNSIGNED.encode(variance))
