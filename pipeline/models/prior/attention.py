"""Sparse attention, with one softmax over text and image (section 2.2 and appendix B.1).

Tensors are (batch, heads, positions, head size). `pads` is (batch, text length), and true at
positions that only they themselves may see.
"""

import torch
import torch.nn.functional as F

from pipeline.core.devices import is_cpu, is_cuda
from pipeline.models.prior.biases import dense_bias, prefix_bias
from pipeline.models.prior.blocked_attention import blocked_attention, row_bias, transposed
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
        self._bias, self._row_bias = dense_bias(mask, device), None
        is_local = self._extent.transposed or 2 * self._extent.back < mask.grid**2
        # CUDA's fused kernel stores no scores at all. For its blocks, see flex_attention.py.
        if is_local and mask.grid**2 >= MIN_BLOCKED_POSITIONS and not is_cuda(device):
            self._row_bias = row_bias(mask, device)

    def __call__(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        path = self._unblocked if self._row_bias is None else self._blocked
        return mixed_precision(path, q, k, v)

    def _unblocked(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        # A processor's fused kernel is slower on short sequences, and far so in bfloat16.
        if is_cpu(q.device) and (q.dtype == torch.bfloat16 or q.shape[2] < MIN_BLOCKED_POSITIONS):
            return plain_attention(q, k, v, self._bias, self.pads)
        if self.pads is None and (self._extent.is_dense or q.shape[2] <= self.mask.text_length):
            return F.scaled_dot_product_attention(q, k, v, is_causal=True)
        return F.scaled_dot_product_attention(q, k, v, prefix_bias(q, self._bias, self.pads))

    def _blocked(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        assert self._row_bias is not None
        grid, swap = self.mask.grid, self._extent.transposed
        parts = (x.split([self.mask.text_length, grid**2], 2) for x in (q, k, v))
        (text_q, q), (text_k, k), (text_v, v) = parts
        q, k, v = (transposed(x, grid) if swap else x for x in (q, k, v))
        image = blocked_attention(self._row_bias, self.pads, q, text_k, text_v, k, v)
        both = self._unblocked(text_q, text_k, text_v), transposed(image, grid) if swap else image
        # With a position's heads side by side in memory, as the next matmul wants them.
        return torch.cat([x.transpose(1, 2) for x in both], 1).transpose(1, 2)
