"""Keys and values for sampling: each caption's once, and of the image only what the mask reads."""

import numpy as np
import torch

from pipeline.prior.attention import as_bias, dense_attention
from pipeline.prior.masks import Mask


class LayerCache:
    """Attends in place of an attention resblock: first over the text, then one position a call.

    A step's tensors are (captions, heads, candidates, head size), so a caption's candidates meet
    its text in one matrix product. Image keys live in rings: one as long as the mask's reach, or
    for a column layer one for each column.
    """

    def __init__(self, mask: Mask, candidates: int, pads: torch.Tensor | None) -> None:
        self.mask, self.candidates, self.pads = mask, candidates, pads
        self.rings = mask.grid if mask.kind == "column" else 1
        allowed = mask.allowed_distances()[:: self.rings]
        self._allowed = allowed[: np.flatnonzero(allowed)[-1] + 1]
        self.slots = len(self._allowed)
        self._position: int | None = None

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in (self._text_k, self._text_v, self._image_k, self._image_v))

    def __call__(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        if q.dtype == torch.float16 and q.device.type == "cpu":
            return self(q.float(), k.float(), v.float()).half()
        return self._prefill(q, k, v) if self._position is None else self._step(q, k, v)

    def _prefill(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        captions, heads, _, size = k.shape
        self._text_k, self._text_v = k.mT.contiguous(), v.contiguous()
        shape = (self.rings, captions, heads, self.candidates, self.slots, size)
        self._image_k, self._image_v = k.new_zeros(shape), v.new_zeros(shape)
        self._pad_bias = None if self.pads is None else as_bias(~self.pads[:, None, None], q.dtype)
        slot = np.arange(self.slots)
        by_newest_slot = self._allowed[(slot[:, None] - slot) % self.slots]
        self._slot_bias = as_bias(torch.from_numpy(by_newest_slot).to(q.device), q.dtype)
        self._position = 0
        return dense_attention(q, k, v, self.mask, self.pads)

    def _step(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        assert self._position is not None
        index, ring = divmod(self._position, self.rings)
        self._position += 1
        slot, filled = index % self.slots, min(index + 1, self.slots)
        keys, values = self._image_k[ring], self._image_v[ring]
        keys[..., slot, :], values[..., slot, :] = k, v

        q = (q * q.shape[-1] ** -0.5).contiguous()
        text_scores = q @ self._text_k
        if self._pad_bias is not None:
            text_scores += self._pad_bias
        # Whole rings, with unfilled slots masked: shapes that never change let kernels be reused.
        image_scores = (q[..., None, :] @ keys.mT)[..., 0, :] + self._slot_bias[slot]
        image_scores[..., filled:] = -torch.inf
        weights = torch.cat([text_scores, image_scores], -1).softmax(-1)
        on_text, on_image = weights.split([text_scores.shape[-1], self.slots], -1)
        return on_text @ self._text_v + (on_image[..., None, :] @ values)[..., 0, :]
