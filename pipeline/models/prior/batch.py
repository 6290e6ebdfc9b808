"""What the prior is trained on: captions and images as tokens."""

from typing import NamedTuple

import torch

from pipeline.core.devices import is_cuda
from pipeline.data.padding import PAD


class TokenBatch(NamedTuple):
    text: torch.Tensor  # (batch, text length) ids, or as many vectors; PAD after each caption
    text_targets: torch.Tensor  # the indices into the flattened text of the ids that are not PAD
    codes: torch.Tensor  # (batch, image length)
    soft_codes: torch.Tensor | None = None  # (batch, image length, k), targets in place of `codes`
    soft_shares: torch.Tensor | None = None

    def to(self, device: torch.device) -> "TokenBatch":
        moved = (None if x is None else x.to(device, non_blocking=is_cuda(device)) for x in self)
        return TokenBatch._make(moved)


def is_pad(text: torch.Tensor) -> torch.Tensor:
    return text == PAD if text.ndim == 2 else (text == PAD).all(-1)


def make_batch(
    text: torch.Tensor,
    codes: torch.Tensor,
    soft_codes: torch.Tensor | None = None,
    soft_shares: torch.Tensor | None = None,
) -> TokenBatch:
    predicted = ~is_pad(text) & (text.ndim == 2)
    return TokenBatch(text, predicted.flatten().nonzero()[:, 0], codes, soft_codes, soft_shares)
