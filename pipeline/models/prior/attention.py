"""Sparse attention, with one softmax over text and image (section 2.2 and appendix B.1).

Tensors are (batch, heads, positions, head size). `pads` is (batch, text length), and true at
positions that only they themselves may see.
"""

import torch
import torch.nn.functional as F

from pipeline.core.devices import is_cpu
from pipeline.models.prior.biases import dense_bias, prefix_bias
from pipeline.models.prior.blocked_attention import blocked_attention, transposed
from pipeline.models.prior.masks import Mask, extent
from pipeline.numerics.precision import mixed_precision

MIN_BLOCKED_POSITIONS = 256  # below this, rearranging costs more than the masked scores


def plain_attention(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, bias: torch.Tensor, pads: torch.Tensor | None
) -> torch.Tensor:
    """The definition, under a mask's `dense_bias`. It also serves any prefix of the stream."""
    return ((q * q.shape[-1] ** -0.5) @ k.mT).add_(prefix_bias(q, bias, pads)).softmax(-1) @ v


class SparseAttention:
    """`plain_attention` of whole sequences, by the fastest path for this mask and device.

    Its tables are looked up beforehand, so that a compiled graph holds only the arithmetic.
    """

    def __init__(self, mask: Mask, pads: torch.Tensor | None, device: torch.device) -> None:
        self.mask, self.pads, self._extent = mask, pads, extent(mask)
        self._bias, self._blocks = dense_bias(mask, device), None
        is_local = self._extent.transposed or 2 * self._extent.back < mask.grid**2
        if is_local and mask.grid**2 >= MIN_BLOCKED_POSITIONS:
            self._blocks = blocked_attention(mask, device)

    def __call__(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        return mixed_precision(self._blocked if self._blocks else self._unblocked, q, k, v)

    def _unblocked(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        # A processor's fused kernel is slower on short sequences, and far so in bfloat16.
        if is_cpu(q.device) and (q.dtype == torch.bfloat16 or q.shape[2] < MIN_BLOCKED_POSITIONS):
            return plain_attention(q, k, v, self._bias, self.pads)
        if self.pads is None and (self._extent.is_dense or q.shape[2] <= self.mask.text_length):
            return F.scaled_dot_product_attention(q, k, v, is_causal=True)
        return F.scaled_dot_product_attention(q, k, v, prefix_bias(q, self._bias, self.pads))

    def _blocked(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        assert self._blocks is not None
        grid, swap = self.mask.grid, self._extent.transposed
        parts = (x.split([self.mask.text_length, grid**2], 2) for x in (q, k, v))
        (text_q, q), (text_k, k), (text_v, v) = parts
        q, k, v = (transposed(x, grid) if swap else x for x in (q, k, v))
        image = self._blocks(q, k, v, text_k, text_v, self.pads)
        both = self._unblocked(text_q, text_k, text_v), transposed(image, grid) if swap else image
        # With a position's heads side by side in memory, as the next matmul wants them.
        return torch.cat([x.transpose(1, 2) for x in both], 1).transpose(1, 2)
