"""The prior split over a machine's ranks for sampling, where one GPU cannot hold it.

Each rank holds some of every layer's heads, with their cache, and a slice of every MLP. A
resblock's output is then a sum over the ranks, which all reach the same logits and draw alike.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from pipeline.config.shape import PriorShape
from pipeline.core.devices import is_cpu, memory_bytes
from pipeline.core.world import World
from pipeline.distributed.mesh import Mesh, build_mesh
from pipeline.models.prior.kv_cache import cache_slots
from pipeline.models.prior.masks import masks_of
from pipeline.models.prior.model import AttentionBlock, Prior
from pipeline.models.prior.store import describe_prior, load_prior, prior_weights

NEVER_SPLIT_BYTES = 1 << 30
WEIGHTS_SHARE_OF_MEMORY = 0.5  # the rest is for the cache


@dataclass(frozen=True)
class Team:
    """Ranks that hold one prior between them. All must draw the same prompts, in the same order."""

    index: int
    count: int
    writes: bool  # true on one rank of each team

    def share(self, count: int) -> range:
        return range(count * self.index // self.count, count * (self.index + 1) // self.count)


def load_for_sampling(
    folder: Path, world: World, dtype: torch.dtype, split: bool | None = None
) -> tuple[Prior, Team]:
    """Every rank calls it. Unless `split` says, a prior is split only if it is too large."""
    shape = PriorShape(**describe_prior(folder)["shape"])
    if split is None:
        split = any(world.gather(_is_too_large(shape, dtype, world)))
    if not split or world.ranks_per_machine == 1:
        return load_prior(folder, world.device, dtype), Team(world.rank, world.size, True)
    mesh = build_mesh(world)
    team = Team(world.rank // world.ranks_per_machine, world.machines, writes=mesh.local_rank == 0)
    return split_prior(shape, prior_weights(folder), mesh, dtype), team


def _is_too_large(shape: PriorShape, dtype: torch.dtype, world: World) -> bool:
    weights = sampling_memory(shape, dtype.itemsize, 1, 0, 0)
    if world.ranks_per_machine == 1 or weights < NEVER_SPLIT_BYTES:
        return False
    copies = world.ranks_per_machine if is_cpu(world.device) else 1
    return copies * weights > WEIGHTS_SHARE_OF_MEMORY * memory_bytes(world.device)


class SumOverRanks(nn.Module):
    def __init__(self, layer: nn.Module, group: Any) -> None:
        super().__init__()
        self.layer = layer
        # In a function, since a group cannot be deep-copied.
        self._all_reduce = lambda x: dist.all_reduce(x, group=group)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        total: torch.Tensor = self.layer(x).float()
        self._all_reduce(total)
        return total


def split_prior(
    shape: PriorShape, weights: Iterable[tuple[str, torch.Tensor]], mesh: Mesh, dtype: torch.dtype
) -> Prior:
    """This rank's part, cut from whole tensors as they arrive. `dtype` is that of the matrices."""
    with torch.device("meta"):
        prior = Prior(shape)
    matrices, splits = set(prior.matrices()), can_split(shape, mesh.world.ranks_per_machine)
    for name, whole in weights:
        own = _own_part(prior, name, whole, mesh) if splits else whole
        own = own.to(mesh.world.device, dtype if name in matrices else torch.float32, copy=splits)
        owner, _, attribute = name.rpartition(".")
        setattr(prior.get_submodule(owner), attribute, nn.Parameter(own, requires_grad=False))
    if splits:
        for block in prior.resblocks:
            block.output = SumOverRanks(block.get_submodule("output"), mesh.within)
    return prior.eval()


def can_split(shape: PriorShape, ranks: int) -> bool:
    return 1 < ranks <= shape.heads


def _own_part(prior: Prior, name: str, whole: torch.Tensor, mesh: Mesh) -> torch.Tensor:
    if not name.startswith("blocks.") or ".norm." in name:
        return whole
    _, index, layer, kind = name.split(".")
    if (layer, kind) == ("output", "bias"):
        return whole * (mesh.local_rank == 0)
    block = prior.resblocks[int(index)]
    machine = World(mesh.local_rank, ranks_per_machine=mesh.world.ranks_per_machine)
    if not isinstance(block, AttentionBlock):  # the MLP's hidden units are each tensor's first axis
        units = machine.share(len(whole))
        return whole[units.start : units.stop]
    heads, axis = machine.share(prior.shape.heads), int(layer == "output")
    return whole.narrow(axis, heads.start * block.head_size, len(heads) * block.head_size)


def sampling_memory(
    shape: PriorShape, dtype_bytes: int, ranks: int, captions: int, candidates: int
) -> int:
    """Bytes of weights and cache on the fullest of `ranks` GPUs. `candidates` is per caption."""
    ranks, width = ranks if can_split(shape, ranks) else 1, shape.width
    attended = -(-shape.heads // ranks) * (width // shape.heads)
    matrices = shape.layers * width * (4 * attended + 8 * width // ranks)
    tables = 2 * width * (shape.text_vocabulary + shape.codes)
    slots = sum(map(cache_slots, masks_of(shape)))
    keys = captions * (shape.layers * shape.text_length + candidates * slots)
    shifted = shape.shifted_layers * captions * candidates * shape.grid * 3 * (width // 4)
    return dtype_bytes * (matrices + 2 * keys * attended + shifted) + 4 * tables
