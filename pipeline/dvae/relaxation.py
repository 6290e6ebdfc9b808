"""The Gumbel-softmax relaxation and the KL term of the ELB (section 2.1). Codes lie along -1."""

import math

import torch


def gumbel_noise(like: torch.Tensor) -> torch.Tensor:
    return torch.rand_like(like).clamp_(min=1e-20).log_().neg_().log_().neg_()


def relaxed_sample(logits: torch.Tensor, noise: torch.Tensor, temperature: float) -> torch.Tensor:
    return _softmax((logits + noise) / temperature)


def kl_to_uniform(logits: torch.Tensor) -> torch.Tensor:
    """In nats, for each position."""
    log_q = _raise_floor(logits).log_softmax(-1)
    return (log_q.exp() * log_q).sum(-1) + math.log(logits.shape[-1])


def _softmax(logits: torch.Tensor) -> torch.Tensor:
    return _raise_floor(logits).softmax(-1)


def _raise_floor(logits: torch.Tensor) -> torch.Tensor:
    """Probabilities under e^-40 change no sum, and as subnormals they slow a processor tenfold."""
    return (logits - logits.detach().amax(-1, keepdim=True)).clamp(min=-40)
