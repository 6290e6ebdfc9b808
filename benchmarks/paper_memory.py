"""One rank's memory over a whole step of a profile, traced with fake tensors and fake peers.

With `--real-layers N` it instead takes real steps at the profile's width, with N layers.
"""

import argparse
import json
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
from pipeline.distributed.exchange import GradientSummary
from pipeline.distributed.mesh import Mesh, build_mesh
from pipeline.distributed.plan import PriorPlan
from pipeline.distributed.tensor_parallel import sampling_memory, split_prior
from pipeline.models.prior import attention, kv_cache
from pipeline.models.prior.batch import TokenBatch
from pipeline.models.prior.inference import InferencePrior
from pipeline.models.prior.model import Prior, initial_weights
from pipeline.models.prior.sampler import Sampling, decode_one_token, draw, prefill
from pipeline.numerics import cross_entropy, matmul, optimizer, precision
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


def _batch(shape: PriorShape, count: int) -> TokenBatch:
    text = torch.randint(shape.text_vocabulary, (count, shape.text_length))
    codes = torch.randint(shape.codes, (count, shape.image_length))
    return TokenBatch(text, torch.arange(text.numel()), codes)


@contextmanager
def _fake_rank(world: World) -> Iterator[tuple[Mesh, LiveBytes]]:
    """One rank of `world`, with tensors that have no values, on a GPU's paths."""
    dist.init_process_group("fake", store=FakeStore(), rank=world.rank, world_size=world.size)
    mesh, live, resize = build_mesh(world), LiveBytes(), torch.UntypedStorage.resize_
    if mesh.within is not None:
        mesh.shard_mesh("cpu")

    def resize_and_note(storage: torch.UntypedStorage, size: int) -> None:
        resize(storage, size)
        live.note(storage)

    with ExitStack() as stack:
        for module in (attention, cross_entropy, matmul, optimizer, precision, kv_cache):
            stack.enter_context(patch.object(module, "is_cpu", lambda device: False))
        stack.enter_context(patch.object(torch.UntypedStorage, "resize_", resize_and_note))
        # Fake tensors are weakly referenced, which would stop `to_empty` from swapping them.
        stack.enter_context(patch("weakref.getweakrefs", return_value=[]))
        with FakeTensorMode(allow_non_fake_inputs=True), live:
            yield mesh, live
    dist.destroy_process_group()


def trace(shape: PriorShape, params: TrainPriorParams, world: World) -> dict[str, int]:
    # Fake tensors have no values to read, so take the dearest case: a clipped update.
    blocks = 2 * shape.layers
    clipped = GradientSummary([False] * blocks, [True] * blocks, 2 * params.clip_norm, [0] * 6)
    with (
        _fake_rank(world) as (mesh, live),
        patch.object(GradientSummary, "read", lambda *_: clipped),
    ):
        updater = PriorUpdater(shape, params.model_copy(update={"compile": False}), mesh, 0)
        updater.model.load(initial_weights(updater.model.prior, 0))
        figures = {"at_rest_bytes": live.now, "set_up_peak_bytes": live.peak}
        count = params.batch_size // (world.size * params.accumulation_steps)
        updater.update([_batch(shape, count)] * params.accumulation_steps, 0, 1e-4)
    planned = sum(PriorPlan(shape, params, world).memory().values())
    return figures | {"peak_bytes": live.peak, "planned_bytes": planned}


def trace_sampling(
    shape: PriorShape, dtype: torch.dtype, world: World, candidates: int
) -> dict[str, int]:
    """A batch's prefill and first codes. The cache has its full size from the start."""
    machine = replace(world, rank=world.ranks_per_machine - 1, machines=1)  # it has most heads
    with _fake_rank(machine) as (mesh, live), torch.no_grad():
        with torch.device("meta"):
            whole = Prior(shape)
        # They wait in the host's memory, so they are not counted.
        weights = ((n, torch.empty(()).expand(p.shape)) for n, p in whole.named_parameters())
        model = InferencePrior(split_prior(shape, weights, mesh, dtype), dtype, candidates)
        text = torch.zeros(1, shape.text_length, dtype=torch.long)
        caches, logits = prefill(model, text, text[:, :0], candidates)
        drawn = draw(logits, torch.rand(1, candidates), Sampling())
        decode_one_token(model, caches, drawn, text.new_ones(1))
    planned = sampling_memory(shape, dtype.itemsize, world.ranks_per_machine, 1, candidates)
    return {"peak_bytes": live.peak, "planned_bytes": planned}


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
    parser.add_argument("--sampling", action="store_true", help="trace a batch of `sample`")
    arguments = parser.parse_args()
    params = parse_params(profile_content(arguments.profile))
    grid = params.data.image_size // params.train_dvae.downsampling
    shape = params.train_prior.shape(
        params.train_bpe.vocabulary_size, params.train_dvae.codes, grid
    )
    world = World(0, params.distributed.machines, params.distributed.processes_per_machine, "cpu")
    if arguments.real_layers:
        print(real_steps(replace(shape, layers=arguments.real_layers), params.train_prior))
    elif arguments.sampling:
        figures = trace_sampling(shape, torch.float16, world, params.sample.batch_size)
        print(json.dumps(figures, indent=2))
    else:
        print(json.dumps(trace(shape, params.train_prior, world), indent=2))


if __name__ == "__main__":
    main()
