"""What crosses ranks, each against what one process computes alone."""

import shutil
import uuid
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist

from pipeline.core import checkpoint
from pipeline.core.world import World
from pipeline.distributed.mesh import Mesh, build_mesh
from pipeline.distributed.reduction import all_reduce_169
from pipeline.distributed.tensor_parallel import split_prior
from pipeline.numerics.formats import SIGNED
from pipeline.runner.doctor.kernels import (
    SAMPLED_SHAPE,
    Check,
    cached_logits_error,
    relative_error,
    training_error,
)
from pipeline.runner.doctor.small_prior import (
    PAPERS,
    PLAIN,
    lively_prior,
    new_updater,
    training_figures,
)


def collective_checks(world: World) -> Iterator[Check]:
    yield Check("all-reduce", partial(_all_reduce, world), 1e-6)
    yield Check("all-reduce in the 1-6-9 format", partial(_all_reduce_169, world), 2e-3)
    mesh = build_mesh(world)
    yield Check("training on the mesh in float32", partial(training_error, mesh, PLAIN), 1e-4)
    train = partial(training_error, mesh, PAPERS)
    yield Check("training on the mesh with 16-bit state and PowerSGD", train, 2e-2)
    yield Check("resuming from a checkpoint in this folder", partial(_resume, mesh), 2e-3)
    if mesh.within is not None:
        yield Check("sampling with the prior split over ranks", partial(_split, mesh), 1e-4)


def _addends(world: World) -> tuple[torch.Tensor, torch.Tensor]:
    """This rank's, and the sum of all ranks'."""
    values = torch.linspace(0.1, 1, 1001) / world.size**2
    return (values * (world.rank + 1)).to(world.device), values * sum(range(world.size + 1))


def _all_reduce(world: World) -> float:
    own, total = _addends(world)
    return relative_error([world.sum(own)], [total]) / world.size**0.5  # rounding adds up


def _all_reduce_169(world: World) -> float:
    own, total = _addends(world)
    work = all_reduce_169(own, dist.group.WORLD)
    try:
        while True:
            next(work)
    except StopIteration as finished:
        return relative_error([SIGNED.decode(finished.value)], [total])


def _resume(mesh: Mesh) -> float:
    """It also shows whether all machines see the working folder."""
    world, saved, resumed = mesh.world, new_updater(mesh, PAPERS), new_updater(mesh, PAPERS)
    workspace = world.broadcast(Path(f"tessera-doctor-{uuid.uuid4().hex}").absolute())
    folder = checkpoint.checkpoint_path(workspace, 1)
    training_figures(saved, range(1))
    try:
        checkpoint.save_checkpoint(folder, *saved.state(), world)
        tensors, _ = resumed.state()
        checkpoint.load_checkpoint(folder, tensors, world)
        resumed.restore(tensors, checkpoint.read_scalars(folder))
        found, expected = (training_figures(u, range(1, 3)) for u in (resumed, saved))
    finally:
        if world.is_main:
            shutil.rmtree(workspace, ignore_errors=True)
    return relative_error(found.T, expected.T)


def _split(mesh: Mesh) -> float:
    weights = lively_prior(SAMPLED_SHAPE).state_dict().items()
    part = split_prior(SAMPLED_SHAPE, weights, mesh, torch.float32)
    return cached_logits_error(part, torch.float32)
