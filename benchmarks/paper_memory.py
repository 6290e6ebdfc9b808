"""One rank's memory over a whole step of a profile, traced with fake tensors and fake peers.

With `--real-layers N` it instead takes real steps at the profile's width, with N layers.
"""

import argparse
import json
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed.tensor import DTensor
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pipeline.config.load import parse_params
from pipeline.config.shape import PriorShape
from pipeline.config.train_prior import TrainPriorParams
from pipeline.core.world import World
from pipeline.distributed.exchange import Verdict
from pipeline.distributed.mesh import Mesh, build_mesh
from pipeline.distributed.plan import Plan
from pipeline.models.prior.attention import blocked_attention
from pipeline.models.prior.model import Batch, initial_weights
from pipeline.training.prior_update import PriorUpdater
from tessera.template import profile_content


class LiveBytes(TorchDispatchMode):
    """Follows every storage from the operation that makes it until it is freed or resized."""

    def __init__(self) -> None:
        super().__init__()
        self._sizes: dict[int, int] = {}
        self.now = self.peak = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if DTensor in types:
            return NotImplemented  # it comes back as operations on the local shard
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.device.type != "meta":
                self.note(tensor.untyped_storage())
        return result

    def note(self, storage: torch.UntypedStorage) -> None:
        if id(storage) not in self._sizes:
            weakref.finalize(storage, self._forget, id(storage))
        self.now += storage.nbytes() - self._sizes.get(id(storage), 0)
        self._sizes[id(storage)] = storage.nbytes()
        self.peak = max(self.peak, self.now)

    def _forget(self, key: int) -> None:
        self.now -= self._sizes.pop(key)


def _batch(shape: PriorShape, count: int) -> Batch:
    text = torch.randint(shape.text_vocabulary, (count, shape.text_length))
    codes = torch.randint(shape.codes, (count, shape.image_length))
    return Batch(text, torch.arange(text.numel()), codes)


def _as_on_a_gpu(operation: Callable[..., Any], *operands: torch.Tensor, **options: Any) -> Any:
    """Without the float32 copies through which a processor multiplies float16."""
    return operation(*(operand.to(operands[0].dtype) for operand in operands), **options)


def trace(shape: PriorShape, params: TrainPriorParams, world: World) -> dict[str, int]:
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=world.size)
    mesh, live, resize = build_mesh(world), LiveBytes(), torch.UntypedStorage.resize_
    if mesh.within is not None:
        mesh.shard_mesh("cpu")

    def resize_and_note(storage: torch.UntypedStorage, size: int) -> None:
        resize(storage, size)
        live.note(storage)

    with (
        FakeTensorMode(allow_non_fake_inputs=True),
        live,
        patch.object(torch.UntypedStorage, "resize_", resize_and_note),
        # Fake tensors are weakly referenced, which would stop `to_empty` from swapping them.
        patch("weakref.getweakrefs", return_value=[]),
        patch("pipeline.models.prior.resblocks.product", _as_on_a_gpu),
        patch("pipeline.models.prior.attention.product", _as_on_a_gpu),
        # Paths that only a processor takes.
        patch("pipeline.models.prior.attention.split_attention", blocked_attention),
        patch("pipeline.numerics.matmul.mkl_is_faster", return_value=True),
        patch("pipeline.numerics.adamw.AdamW._stays_under_clip", return_value=False),
    ):
        updater = PriorUpdater(shape, params, mesh, 0)
        updater.model.load(initial_weights(updater.model.prior, 0))
        figures = {"at_rest_bytes": live.now, "set_up_peak_bytes": live.peak}
        count = params.batch_size // (world.size * params.accumulation_steps)
        updater.backward([_batch(shape, count)] * params.accumulation_steps, [1, 1], 0)
        # Fake tensors have no values to read, so take the dearest case: a clipped update.
        blocks = 2 * shape.layers
        updater.apply(Verdict([False] * blocks, [True] * blocks, 2 * params.clip_norm, []), 0, 1e-4)
    dist.destroy_process_group()
    planned = sum(Plan(shape, params, world).memory().values())
    return figures | {"peak_bytes": live.peak, "planned_bytes": planned}


def real_steps(shape: PriorShape, params: TrainPriorParams) -> list[dict[str, float]]:
    """Two updates on one example, in one process."""
    updater = PriorUpdater(shape, params, Mesh(World()), 0)
    updater.model.load(initial_weights(updater.model.prior, 0))
    batch = _batch(shape, 1)
    return [updater.update([batch], step, 2e-5) for step in range(2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", default="paper")
    parser.add_argument("--real-layers", type=int)
    arguments = parser.parse_args()
    params = parse_params(profile_content(arguments.profile))
    grid = params.data.image_size // params.train_dvae.downsampling
    shape = params.train_prior.shape(
        params.train_bpe.vocabulary_size, params.train_dvae.codes, grid
    )
    world = World(0, params.distributed.machines, params.distributed.processes_per_machine)
    if arguments.real_layers:
        print(real_steps(replace(shape, layers=arguments.real_layers), params.train_prior))
    else:
        print(json.dumps(trace(shape, params.train_prior, world), indent=2))


if __name__ == "__main__":
    main()
