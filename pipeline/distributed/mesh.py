"""The (machine, shard) mesh: the ranks of one machine, and those of one ordinal on all machines."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh

from pipeline.core.world import World


@dataclass(frozen=True)
class Mesh:
    """A group is None where it would hold this rank alone."""

    world: World
    within: Any = None
    between: Any = None

    @property
    def local_rank(self) -> int:
        return self.world.rank % self.world.ranks_per_machine

    def shard_mesh(self, device_type: str) -> DeviceMesh:
        return _device_mesh(self.within, device_type)


def build_mesh(world: World) -> Mesh:
    """Every rank must call this together."""
    if world.size == 1:
        return Mesh(world)
    machines = [
        list(range(m * world.ranks_per_machine, (m + 1) * world.ranks_per_machine))
        for m in range(world.machines)
    ]
    ordinals = [list(ranks) for ranks in zip(*machines, strict=True)]
    return Mesh(world, within=_own_group(machines, world), between=_own_group(ordinals, world))


def _own_group(groups: list[list[int]], world: World) -> Any:
    """A new group does not inherit the world's timeout."""
    if len(groups[0]) == 1:
        return None
    return dist.new_subgroups_by_enumeration(groups, timeout=world.timeout)[0]


@cache
def _device_mesh(group: dist.ProcessGroup, device_type: str) -> DeviceMesh:
    return DeviceMesh.from_group(group, device_type)
