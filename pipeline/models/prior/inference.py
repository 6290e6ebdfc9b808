"""The prior's weights, laid out for sampling."""

import copy

import torch
from torch import nn

from pipeline.models.prior.model import AttentionBlock, Linear, Prior
from pipeline.numerics.int8 import Int8Linear
from pipeline.numerics.matmul import PackedLinear, can_pack


def round_to_int8(prior: Prior) -> None:
    """Replace the resblocks' matrices. The prior can then no longer be trained or saved."""
    for name in [name for name, layer in prior.named_modules() if isinstance(layer, Linear)]:
        layer = prior.get_submodule(name)
        assert isinstance(layer, Linear)
        prior.set_submodule(name, Int8Linear(layer.matrix, layer.bias))


class InferencePrior:
    """A copy of the prior in `dtype`, which shares every tensor that needs no cast.

    On a processor its linear layers are swapped for ones laid out for matmuls of `rows` rows,
    unless it is to be `compiled`: a graph cannot hold a library's packed weight.
    """

    def __init__(self, prior: Prior, dtype: torch.dtype, rows: int, compiled: bool = False) -> None:
        self.prior = copy.deepcopy(prior, {id(p): p for p in prior.parameters()}).eval()
        self.prior.compute_in(dtype)
        self.image_positions = self.prior.embedding.image_positions()
        self._head: nn.Module | None = None
        head = self.prior.image_head
        head.weight = nn.Parameter(head.weight.to(head.dtype), requires_grad=False)
        for layer in self.prior.modules():
            if isinstance(layer, Linear):
                layer.weight = nn.Parameter(layer.weight.to(dtype), requires_grad=False)
        if can_pack(head.weight.device, dtype) and not compiled:
            self._head = PackedLinear(head.weight, None, rows)
            self._pack_resblocks(rows)

    def _pack_resblocks(self, rows: int) -> None:
        for block in self.prior.resblocks:
            if isinstance(block, AttentionBlock) and isinstance(block.query, Linear):
                three = (block.query, block.key, block.value)
                weight = torch.cat([layer.matrix for layer in three])
                block.qkv = PackedLinear(weight, torch.cat([layer.bias for layer in three]), rows)
                del block.query, block.key, block.value
            for name, layer in list(block.named_modules()):
                if isinstance(layer, Linear):
                    block.set_submodule(name, PackedLinear(layer.matrix, layer.bias, rows))

    def logits(self, states: torch.Tensor) -> torch.Tensor:
        head = self.prior.image_head
        return self._head(states.to(head.dtype)).float() if self._head else head.logits(states)
