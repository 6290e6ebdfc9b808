"""The limit of any implementation: the matmuls that it needs, at the processor's measured peak."""

from functools import partial

import torch
import torch.nn.functional as F

from benchmarks.timing import Work, best_in_turn
from pipeline.config.shape import PriorShape
from pipeline.models.prior.masks import masks_of
from pipeline.numerics.matmul import PackedLinear, can_pack

SIDE = 2048


def peak_flops(dtype: torch.dtype) -> float:
    """Each second, in the product of two square matrices, by the faster library."""
    square = torch.randn(SIDE, SIDE, dtype=dtype)
    products: list[Work] = [partial(F.linear, square, square)]
    if can_pack(square.device, dtype):
        products.append(partial(PackedLinear(square, None, SIDE), square))
    return 2 * SIDE**3 / min(best_in_turn(*products, rounds=10))


def _forward_flops(shape: PriorShape, start: int, end: int) -> int:
    """Of the resblocks at these positions. Attention counts only the pairs that its mask allows."""
    pairs = sum(int(mask.dense()[start:end].sum()) for mask in masks_of(shape))
    return 24 * shape.width**2 * shape.layers * (end - start) + 4 * shape.width * pairs


def _image_head_flops(shape: PriorShape) -> int:
    return 2 * shape.width * shape.codes * shape.image_length


def training_flops(shape: PriorShape, batch: int, words: int) -> int:
    heads = 2 * shape.width * shape.text_vocabulary * words + _image_head_flops(shape)
    return 3 * batch * (_forward_flops(shape, 0, shape.length) + heads)


def sampling_flops(shape: PriorShape, candidates: int) -> int:
    image = _forward_flops(shape, shape.text_length, shape.length) + _image_head_flops(shape)
    return _forward_flops(shape, 0, shape.text_length) + candidates * image
