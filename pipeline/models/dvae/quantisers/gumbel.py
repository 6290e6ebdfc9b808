"""The Gumbel-softmax relaxation and the KL term of the ELB (section 2.1). Codes lie along -1."""

import math
from typing import Any

import numpy as np
import torch

from pipeline.core.devices import is_cpu

# Probabilities under e^-30 change no sum, and their gradients would be subnormal numbers, which
# slow a processor tenfold.
LOG_FLOOR = -30.0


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
