"""CLIP's symmetric contrastive loss, over a batch that the ranks hold in parts."""

from typing import Any

import torch
from torch.nn import functional

from pipeline.core.world import World

MAX_LOGIT_SCALE = 100.0


class _AllRows(torch.autograd.Function):
    """Every rank's rows. A sum into zeros, unlike all-gather, lets the parts differ in size."""

    @staticmethod
    def forward(ctx: Any, own: torch.Tensor, total: int, world: World) -> torch.Tensor:
        share = world.share(total)
        ctx.world, ctx.rows = world, slice(share.start, share.stop)
        rows = own.new_zeros(total, *own.shape[1:])
        rows[ctx.rows] = own
        return world.sum(rows)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        gradient = gradients[0].clone(memory_format=torch.contiguous_format)
        return ctx.world.sum(gradient)[ctx.rows], None, None


def contrastive_loss(
    images: torch.Tensor, texts: torch.Tensor, log_scale: torch.Tensor, total: int, world: World
) -> torch.Tensor:
    """This rank's pairs against all `total`. The ranks' mean is the loss of the whole batch."""
    all_images, all_texts = _AllRows.apply(torch.stack([images, texts], 1), total, world).unbind(1)
    scale = log_scale.exp().clamp(max=MAX_LOGIT_SCALE)
    logits = scale * torch.cat([images @ all_texts.T, texts @ all_images.T])
    matches = torch.tensor(world.share(total), device=images.device).repeat(2)
    return functional.cross_entropy(logits, matches, reduction="sum") * world.size / (2 * total)
