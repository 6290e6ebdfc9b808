"""The limit of any implementation: the matmuls that it needs, at the processor's measured peak."""

import torch

from benchmarks.timing import best_in_turn
from pipeline.config.shape import PriorShape
from pipeline.models.prior.masks import Mask
from pipeline.numerics.matmul import linear

SIDE = 2048


def peak_flops(dtype: torch.dtype) -> float:
    """Each second, in the product of two square matrices."""
    square = torch.randn(SIDE, SIDE, dtype=dtype)
    (fastest,) = best_in_turn(lambda: linear(square, square), rounds=10)
    return 2 * SIDE**3 / fastest


def _forward_flops(shape: PriorShape, start: int, end: int) -> int:
    """Of the resblocks at these positions. Attention counts only the pairs that its mask allows."""
    masks = [Mask(kind, shape.text_length, shape.grid, shape.kernel) for kind in shape.masks]
    pairs = sum(int(mask.dense()[start:end].sum()) for mask in masks)
    return 24 * shape.width**2 * shape.layers * (end - start) + 4 * shape.width * pairs


def _image_head_flops(shape: PriorShape) -> int:
    return 2 * shape.width * shape.codes * shape.image_length


def training_flops(shape: PriorShape, batch: int, words: int) -> int:
    heads = 2 * shape.width * shape.text_vocabulary * words + _image_head_flops(shape)
    return 3 * batch * (_forward_flops(shape, 0, shape.length) + heads)


def sampling_flops(shape: PriorShape, candidates: int) -> int:
    image = _forward_flops(shape, shape.text_length, shape.length) + _image_head_flops(shape)
    return _forward_flops(shape, 0, shape.text_length) + candidates * image
