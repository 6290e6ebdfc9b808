"""Score candidates against their caption with the contrastive model (section 2.6)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from pipeline.models.clip.reranker import Reranker
from pipeline.models.dvae.model import DiscreteVAE
from pipeline.numerics.precision import autocast


@dataclass(frozen=True)
class CandidateScorer:
    dvae: DiscreteVAE
    reranker: Reranker
    batch_size: int
    dtype: torch.dtype

    def score(self, captions: Sequence[str], codes: torch.Tensor) -> np.ndarray:
        """Cosines (captions, candidates) for codes of shape (captions, candidates, grid, grid)."""
        with autocast(self.reranker.device, self.dtype):
            texts = self.reranker.embed_texts(captions)
        images = torch.cat(list(map(self._embed, codes.flatten(0, 1).split(self.batch_size))))
        # Outside autocast: 16-bit cosines would tie.
        return (images.unflatten(0, codes.shape[:2]) * texts[:, None]).sum(-1).cpu().numpy()

    def _embed(self, codes: torch.Tensor) -> torch.Tensor:
        images = self.dvae.decode(codes, self.dtype)
        with autocast(self.reranker.device, self.dtype):
            return self.reranker.embed_images(images)

    def decode(self, codes: torch.Tensor) -> torch.Tensor:
        """The images that are shown and saved, in full precision."""
        return torch.cat([self.dvae.decode(part).cpu() for part in codes.split(self.batch_size)])


def candidate_counts(candidates: int) -> list[int]:
    """1, 2, 4, ... and `candidates` itself."""
    return sorted({1 << power for power in range(candidates.bit_length())} | {candidates})


def best_score_by_size(scores: np.ndarray) -> list[dict[str, float]]:
    """The mean score of the best among the first N candidates, for growing N."""
    return [
        {"candidates": size, "best_score": float(scores[:, :size].max(axis=1).mean())}
        for size in candidate_counts(scores.shape[1])
    ]
