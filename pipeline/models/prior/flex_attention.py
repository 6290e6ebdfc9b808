"""Sparse attention for torch.compile on CUDA, which skips the blocks that a mask hides."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F

from pipeline.models.prior.blocked_attention import transposed
from pipeline.models.prior.masks import Mask, extent, in_attention_order

if TYPE_CHECKING:
    from torch.nn.attention.flex_attention import BlockMask

LEAST_FLEX_HEAD_SIZE = 16  # its kernel takes no smaller heads, so those get zeros


class FlexAttention:
    """In place of `SparseAttention`. It is fast only when compiled."""

    def __init__(self, mask: Mask, pads: torch.Tensor | None, device: torch.device) -> None:
        self._mask, self._pads, self._extent = mask, pads, extent(mask)
        self._blocks = block_mask(mask, device)

    def __call__(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        from torch.nn.attention.flex_attention import flex_attention

        hide: Callable[..., torch.Tensor] | None = None
        if self._pads is not None:
            hidden = F.pad(self._pads, (0, self._mask.grid**2))

            def hide(score: torch.Tensor, *at: torch.Tensor) -> torch.Tensor:
                example, _, query, key = at
                return torch.where(hidden[example, key] & (query != key), -torch.inf, score)

        size = q.shape[-1]
        zeros = (0, max(0, LEAST_FLEX_HEAD_SIZE - size))
        q, k, v = (F.pad(self._reordered(x), zeros) for x in (q, k, v))
        mixed = flex_attention(q, k, v, hide, self._blocks, size**-0.5)
        assert isinstance(mixed, torch.Tensor)
        return self._reordered(mixed[..., :size])

    def _reordered(self, x: torch.Tensor) -> torch.Tensor:
        if not self._extent.transposed:
            return x
        text, image = x.split([self._mask.text_length, self._mask.grid**2], 2)
        return torch.cat([text, transposed(image, self._mask.grid)], 2)


@cache
def block_mask(mask: Mask, device: torch.device) -> "BlockMask":
    from torch.nn.attention.flex_attention import create_block_mask

    dense = mask.dense()
    dense[mask.text_length :, mask.text_length :] = in_attention_order(mask)
    allowed, size = torch.from_numpy(dense).to(device), len(dense)
    return create_block_mask(
        lambda example, head, query, key: allowed[query, key], None, None, size, size, device
    )
