"""What training does to a plain prior's resblocks: gradient scaling, recomputation and compiling.

Apply them in that order. Each wraps a method of the resblocks, so an edit to those reaches all
three. Sharding comes from outside too: see distributed/sharding.py.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch.utils.checkpoint import checkpoint

from pipeline.core.devices import is_cuda
from pipeline.models.prior.attention import SparseAttention
from pipeline.models.prior.flex_attention import FlexAttention
from pipeline.models.prior.model import Mixer, Prior, Resblock
from pipeline.numerics.compilation import Compiled
from pipeline.numerics.gradient_scaling import ScaleGradient


def scale_gradients(prior: Prior, device: torch.device) -> Callable[[Sequence[float]], None]:
    """Figure 4's dashed line. Returns the function that sets the resblocks' scales."""
    # As tensors, since a compiled graph would take numbers for constants.
    factors = [[torch.ones((), device=device) for _ in range(2)] for _ in prior.resblocks]
    for block, (inverse, scale) in zip(prior.resblocks, factors, strict=True):
        _wrap(block, "residual", _scaled, inverse, scale)

    def set_scales(values: Sequence[float]) -> None:
        for (inverse, scale), value in zip(factors, values, strict=True):
            inverse.fill_(1 / value)
            scale.fill_(value)

    return set_scales


def recompute_activations(prior: Prior) -> None:
    """Section 2.4: within each resblock, in the backward pass."""
    for block in prior.resblocks:
        _wrap(block, "residual", _recomputed, block.dropout > 0)


def compile_resblocks(prior: Prior, required: bool) -> None:
    """Those of one mask share a graph. The last stays plain: its rows follow the captions."""
    graphs = Compiled(
        lambda block, *x: type(block).forward(block, *x), "train_prior.compile", required
    )
    for block in prior.resblocks[:-1]:
        _wrap(block, "forward", _compiled, block, graphs)


def _wrap(
    block: Resblock, method: str, wrapper: Callable[..., torch.Tensor], *bound: object
) -> None:
    """In place, since a wrapping module would rename the weights."""
    setattr(block, method, partial(wrapper, getattr(block, method), *bound))


def _scaled(
    residual: Callable[..., torch.Tensor],
    inverse: torch.Tensor,
    scale: torch.Tensor,
    x: torch.Tensor,
    mixer: Mixer,
) -> torch.Tensor:
    output = residual(ScaleGradient.apply(x, inverse, True), mixer)
    return ScaleGradient.apply(output.float(), scale, False)


def _recomputed(
    residual: Callable[..., torch.Tensor], is_random: bool, x: torch.Tensor, mixer: Mixer
) -> torch.Tensor:
    return checkpoint(residual, x, mixer, use_reentrant=False, preserve_rng_state=is_random)


def _compiled(
    forward: Callable[..., torch.Tensor],
    block: Resblock,
    graphs: Compiled,
    x: torch.Tensor,
    mixer: Mixer,
) -> torch.Tensor:
    if block.training and not graphs.failed:
        fused = mixer
        if isinstance(mixer, SparseAttention) and is_cuda(x.device):
            fused = FlexAttention(mixer.mask, mixer.pads, x.device)
        if (output := graphs.attempt(block, x, fused)) is not None:
            return output
    return forward(x, mixer)
