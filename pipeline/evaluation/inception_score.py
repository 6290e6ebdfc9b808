"""The Inception Score of Salimans and others (2016), for any classifier's logits."""

import numpy as np
import torch

from pipeline.core.devices import float64_device


def inception_score(logits: torch.Tensor, splits: int) -> tuple[float, float]:
    """The mean and standard deviation over consecutive splits, each of two images or more."""
    scores = []
    for part in logits.tensor_split(max(1, min(splits, len(logits) // 2))):
        chances = part.to(float64_device(part.device)).double().softmax(1)
        entropy_of_mean = torch.special.entr(chances.mean(0)).sum()
        mean_entropy = torch.special.entr(chances).sum(1).mean()
        scores.append(float((entropy_of_mean - mean_entropy).exp()))
    return float(np.mean(scores)), float(np.std(scores))
