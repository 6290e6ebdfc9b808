"""The (machine, shard) mesh: the ranks of one machine, and those of one ordinal on all machines."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh

from pipeline.core.world import World


@dataclass(frozen=True)
class Mesh:
    """A group is None where it would hold this rank alone."""

    world: World
    within: Any = None
    between: Any = None

    @property
    def shard(self) -> int:
        return self.world.rank % self.world.shards

    def shard_mesh(self, device_type: str) -> DeviceMesh:
        return _device_mesh(self.within, device_type)


def build_mesh(world: World) -> Mesh:
    """Every rank must call this together."""
    if world.size == 1:
        return Mesh(world)
    sizes, names = (world.machines, world.shards), ("machine", "shard")
    grid = init_device_mesh(world.device.type, sizes, mesh_dim_names=names)
    return Mesh(
        world,
        within=grid.get_group("shard") if world.shards > 1 else None,
        between=grid.get_group("machine") if world.machines > 1 else None,
    )


@cache
def _device_mesh(group: dist.ProcessGroup, device_type: str) -> DeviceMesh:
    return DeviceMesh.from_group(group, device_type)
