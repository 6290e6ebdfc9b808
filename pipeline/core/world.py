"""The processes that share a stage's work. One process is a world too, and needs no torch."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar

from pipeline.core.devices import join_backend, resolve_device

if TYPE_CHECKING:
    import torch

T = TypeVar("T")
LOST_PEER = 75  # the exit status of a rank that is sound itself
LOST_PEER_SIGNS = ("closed by peer", "reset by peer", "Broken pipe", "remote process exited")


@dataclass(frozen=True)
class World:
    """Ranks are numbered machine by machine: machine * ranks_per_machine + local rank."""

    rank: int = 0
    machines: int = 1
    ranks_per_machine: int = 1
    device_name: str = "auto"
    timeout: timedelta | None = None  # of every process group

    @property
    def size(self) -> int:
        return self.machines * self.ranks_per_machine

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    @property
    def device(self) -> "torch.device":
        return resolve_device(self.device_name, ranks=self.size)

    def share(self, count: int) -> range:
        """This rank's part of `range(count)`: contiguous, and empty if there is too little."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def barrier(self) -> None:
        self.gather(None)

    def gather(self, value: T) -> list[T]:
        """Every rank's small Python value, in rank order, on every rank."""
        if self.size == 1:
            return [value]
        import torch.distributed as dist

        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def broadcast(self, value: T) -> T:
        """The first rank's Python value, on every rank."""
        if self.size == 1:
            return value
        import torch.distributed as dist

        values = [value]
        dist.broadcast_object_list(values, src=0)
        return values[0]

    def sum(self, tensor: "torch.Tensor") -> "torch.Tensor":
        """Sum over the ranks, in place."""
        if self.size > 1:
            import torch.distributed as dist

            dist.all_reduce(tensor)
        return tensor


@contextmanager
def join_world(
    ranks_per_machine: int, timeout_minutes: float, device_name: str = "auto"
) -> Iterator[World]:
    """Join the ranks that torchrun started: gloo for CPU tensors, NCCL for CUDA ones."""
    size = int(os.environ.get("WORLD_SIZE", "1"))
    if size == 1:
        yield World(device_name=device_name)
        return
    import torch.distributed as dist

    timeout = timedelta(minutes=timeout_minutes)
    world = World(
        int(os.environ["RANK"]), size // ranks_per_machine, ranks_per_machine, device_name, timeout
    )
    dist.init_process_group(join_backend(world.device), timeout=timeout)
    try:
        yield world
    except RuntimeError as error:
        if not any(sign in str(error) for sign in LOST_PEER_SIGNS):
            raise
        print(f"rank {world.rank} stops, since another rank is gone.", file=sys.stderr)
        raise SystemExit(LOST_PEER) from None
    # Not on failure: leaving at once is what lets torchrun end the other ranks.
    world.barrier()
    dist.destroy_process_group()
