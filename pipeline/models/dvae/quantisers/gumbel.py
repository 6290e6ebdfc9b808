"""The paper's quantiser: the Gumbel-softmax relaxation, and the ELB's KL term (section 2.1)."""

import math
from typing import Any

import numpy as np
import torch

from pipeline.core.devices import is_cpu
from pipeline.models.dvae.quantisers import Quantised, Quantiser, Schedule
from pipeline.models.dvae.tokenizer import likeliest

# Probabilities under e^-30 change no sum, and their gradients would be subnormal numbers, which
# slow a processor tenfold.
LOG_FLOOR = -30.0


class Gumbel(Quantiser):
    """The encoder gives the logits themselves. Codes lie along the last axis."""

    def code_vectors(self) -> torch.Tensor | None:
        return None

    def logits(self, latents: torch.Tensor) -> torch.Tensor:
        return latents

    def forward(self, latents: torch.Tensor, schedule: Schedule) -> Quantised:
        logits = self.logits(latents)
        weights = relaxed_sample(logits, gumbel_noise(logits), schedule.temperature)
        vectors, kl = self.mix(weights), kl_per_value(logits, self.shape.image_size).mean()
        loss = schedule.kl_weight * kl
        return Quantised(likeliest(weights), vectors, loss, self.figures(kl, schedule))

    def figures(self, kl: torch.Tensor | float, schedule: Schedule) -> dict[str, Any]:
        return {"kl": kl, "kl_weight": schedule.kl_weight, "temperature": schedule.temperature}


def gumbel_noise(like: torch.Tensor) -> torch.Tensor:
    """Drawn from torch's generator; on a processor through NumPy, which is faster."""
    if is_cpu(like.device):
        generator = np.random.default_rng(int(torch.randint(2**62, ())))
        uniform = torch.from_numpy(generator.random(like.shape, np.float32))
    else:
        uniform = torch.rand_like(like)
    return uniform.clamp_(min=1e-20).log_().neg_().log_().neg_()


def relaxed_sample(logits: torch.Tensor, noise: torch.Tensor, temperature: float) -> torch.Tensor:
    scores = (logits + noise).mul_(1 / temperature)
    with torch.no_grad():
        scores.sub_(scores.amax(-1, keepdim=True)).clamp_(min=LOG_FLOOR)
    return scores.softmax(-1)


def kl_per_value(logits: torch.Tensor, image_size: int) -> torch.Tensor:
    """Each image's KL summed over the grid, over its pixel values: 1/192 of the mean at 256 px."""
    return kl_to_uniform(logits).sum((1, 2)) / (3 * image_size**2)


def kl_to_uniform(logits: torch.Tensor) -> torch.Tensor:
    """In nats, for each position."""
    return _NegativeEntropy.apply(logits) + math.log(logits.shape[-1])


class _NegativeEntropy(torch.autograd.Function):
    """The gradient, q (ln q + entropy), takes one pass over the logits where autograd takes six."""

    @staticmethod
    def forward(ctx: Any, logits: torch.Tensor) -> torch.Tensor:
        log_q = (logits - logits.amax(-1, keepdim=True)).clamp_(min=LOG_FLOOR)
        q = log_q.exp()
        total = q.sum(-1, keepdim=True)
        terms = log_q.sub_(total.log()).mul_(q.div_(total))
        value = terms.sum(-1, keepdim=True)
        ctx.save_for_backward(terms.addcmul_(q, value, value=-1))
        return value.squeeze(-1)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> torch.Tensor:  # type: ignore[override]
        return ctx.saved_tensors[0] * gradient.unsqueeze(-1)
