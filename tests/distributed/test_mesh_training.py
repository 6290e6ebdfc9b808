"""The prior's update on 2 machines x 2 shards, against one process."""

import math
import os
import sys
from pathlib import Path

import pytest
import torch

from pipeline.config.train_prior import TrainPriorParams
from pipeline.core import checkpoint
from pipeline.core.world import World
from pipeline.distributed.mesh import build_mesh
from pipeline.distributed.plan import Plan
from pipeline.distributed.reduction import all_reduce_169
from pipeline.numerics.formats import SIGNED
from tests.distributed.ranks import on_ranks
from tests.models.prior.small import (
    EVERYTHING,
    PLAIN,
    losses_of,
    random_batch,
    small_shape,
    updater_for,
)

pytestmark = pytest.mark.xdist_group("mesh")
SHAPE = small_shape()
FULL_RANK = {"compression": {"rank": 64}}
VARIANTS = {
    "float32": ({}, 1e-5),
    "recomputed": ({"activation_checkpointing": True}, 1e-5),
    "full-rank PowerSGD": (
        FULL_RANK,
        2**-9 * 2,
    ),  # one unit in the last place of a 1-6-9 loss near 2
    "float16": ({"precision": "float16"}, 0.01),
    "bfloat16": ({"precision": "bfloat16"}, 0.03),
    "16-bit state": ({**EVERYTHING, **FULL_RANK}, 0.01),
}


def train_variants(world):
    return {
        name: losses_of(updater_for(SHAPE, world, **changes), 20 if tolerance < 0.01 else 8, world)
        for name, (changes, tolerance) in VARIANTS.items()
    }


@pytest.fixture(scope="module")
def losses():
    return losses_of(updater_for(SHAPE), 20), on_ranks(2, 2, train_variants)


@pytest.mark.parametrize("name", VARIANTS)
def test_four_ranks_match_one_float32_process(losses, name):
    alone, ranks = losses
    found = ranks[0][name]
    assert alone[-1] < alone[0] - 0.3
    assert found == pytest.approx(alone[: len(found)], abs=VARIANTS[name][1])
    assert all(rank[name] == found for rank in ranks)


def first_gradients(world):
    results = []
    for changes in ({}, FULL_RANK, {"precision": "float16"}):
        updater = updater_for(SHAPE, world, **changes)
        settled = updater.backward([random_batch(SHAPE, 8, 0, world)], [28, 128], 0)
        verdict = updater.exchange.verdict(settled.tolist())
        parts = updater.model.as_parts(dict(updater.exchange.gradients(verdict)))
        whole = {n: g.full_tensor() if hasattr(g, "full_tensor") else g for n, g in parts.items()}
        results.append((verdict.norm, whole))
    return results


def test_gradients_and_their_norm_have_the_right_size():
    """Adam hides a wrong factor from the losses."""
    (norm, exact), *_ = first_gradients(World())
    assert norm == pytest.approx(float(torch.nn.utils.get_total_norm(exact.values())), rel=1e-5)
    for found_norm, found in on_ranks(2, 2, first_gradients)[3]:
        assert found_norm == pytest.approx(norm, rel=5e-3)
        for name, gradient in exact.items():
            assert (found[name] - gradient).norm() <= 0.01 * gradient.norm() + 1e-5, name


def snapshot(updater):
    return {
        "weights": {name: weight.clone() for name, weight in updater.model.weights.items()},
        "errors": [SIGNED.decode(r.errors) for r in updater.reducers if hasattr(r, "errors")],
        "log2": list(updater.scales.log2),
    }


def overflow_in_resblock_three(world, changes):
    updater = updater_for(SHAPE, world, **changes)
    losses_of(updater, 2, world)
    before = snapshot(updater)

    def spoil(module, inputs, output):
        if world.rank == 3:
            output.register_hook(lambda g: g.index_fill(0, torch.tensor([0]), math.inf))

    hook = updater.model.prior.resblocks[3].expand.register_forward_hook(spoil)
    skipped = updater.update([random_batch(SHAPE, 8, 2, world)], 2, 3e-3)["skipped"]
    hook.remove()
    after = snapshot(updater)
    return before, after, skipped, updater.update([random_batch(SHAPE, 8, 3, world)], 3, 3e-3)


@pytest.mark.parametrize("rank", [8, None])
def test_an_inf_on_one_rank_skips_the_update_everywhere_and_lowers_one_scale(rank):
    changes = {**EVERYTHING, "compression": {"rank": rank}}
    for before, after, skipped, later in on_ranks(2, 2, overflow_in_resblock_three, changes):
        assert skipped == 1 and later["skipped"] == 0
        torch.testing.assert_close(after["weights"], before["weights"], rtol=0, atol=0)
        steps = [new - old for old, new in zip(before["log2"], after["log2"], strict=True)]
        assert steps == pytest.approx([0.001, 0.001, 0.001, -0.5, 0.001, 0.001])
        assert len(after["errors"]) == (6 if rank else 0)
        for errors in after["errors"]:
            assert errors.isfinite().all() and errors.flatten(1).any(1).all()


def poisoned_buffer(world):
    updater = updater_for(SHAPE, world, **EVERYTHING)
    losses_of(updater, 2, world)
    if world.rank == 1:
        updater.reducers[2].errors[1, 0, 0] = SIGNED.encode(torch.tensor(math.nan))
    skipped = updater.update([random_batch(SHAPE, 8, 2, world)], 2, 3e-3)["skipped"]
    zeroed = [
        (index, slot)
        for index, reducer in enumerate(updater.reducers)
        for slot, error in enumerate(reducer.errors)
        if not error.any()
    ]
    return skipped, zeroed, updater.update([random_batch(SHAPE, 8, 3, world)], 3, 3e-3)["skipped"]


def test_a_nan_in_an_error_buffer_costs_one_update_and_that_buffer_alone():
    clean = (1, [], 0)
    assert on_ranks(2, 2, poisoned_buffer) == [clean, (1, [(2, 1)], 0), clean, clean]


def train_and_save(world, folder, changes):
    updater = updater_for(SHAPE, world, **changes)
    losses_of(updater, 4, world)
    checkpoint.save_checkpoint(folder, *updater.state(), world)
    return losses_of(updater, 4, world, first=4)


def load_and_train(world, folder, changes):
    updater = updater_for(SHAPE, world, **changes)
    tensors, _ = updater.state()
    checkpoint.load_checkpoint(folder, tensors, world)
    updater.restore(tensors, checkpoint.read_scalars(folder))
    errors = [tensor for name, tensor in updater.state()[0].items() if name.startswith("error.")]
    whole = [e.full_tensor() if hasattr(e, "full_tensor") else e for e in errors]
    return losses_of(updater, 4, world, first=4), whole


def test_a_checkpoint_resumes_exactly_and_loads_on_other_meshes(tmp_path):
    plain = (tmp_path / "plain", {**EVERYTHING, "compression": {"rank": None}})
    unbroken = on_ranks(2, 2, train_and_save, *plain)[0]
    assert on_ranks(2, 2, load_and_train, *plain)[0][0] == unbroken
    assert load_and_train(World(), *plain)[0] == pytest.approx(unbroken, abs=2e-3)

    warm = (tmp_path / "warm", {**EVERYTHING, "compression": {"rank": 8, "q_policy": "warm_start"}})
    unbroken = on_ranks(2, 2, train_and_save, *warm)[0]
    resumed, sums = on_ranks(2, 2, load_and_train, *warm)[0]
    assert resumed == pytest.approx(unbroken, abs=1e-3)
    assert len(sums) == 18 and all(total.any() for total in sums)
    for _, elsewhere in (on_ranks(1, 4, load_and_train, *warm)[0], load_and_train(World(), *warm)):
        torch.testing.assert_close(elsewhere, sums, rtol=2**-9, atol=1e-12)


def reduce_in_169(world):
    values = torch.tensor([1e-12, 9.0, -9.0, 0.5, math.nan if world.rank else 0]) * (world.rank + 1)
    work = all_reduce_169(values, build_mesh(world).between)
    try:
        while True:
            next(work)
    except StopIteration as finished:
        return SIGNED.decode(finished.value)


def test_the_169_all_reduce_keeps_tiny_values_and_clamps_large_ones():
    expected = torch.tensor([6e-12, SIGNED.largest, -SIGNED.largest, 3, math.nan])
    for found in on_ranks(3, 1, reduce_in_169):
        torch.testing.assert_close(found, expected, rtol=2**-9, atol=0, equal_nan=True)


WIDE = small_shape(width=256, layers=2)


def bytes_written(world):
    def written():  # counted by the kernel
        return int(Path(f"/proc/{os.getpid()}/io").read_text().split()[3])

    counts = []
    for rank in (56, None):
        updater = updater_for(WIDE, world, **{**EVERYTHING, "compression": {"rank": rank}})
        losses_of(updater, 1, world)
        before = written()
        losses_of(updater, 2, world)
        counts.append((written() - before) / 2)
    return counts


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_bytes_really_sent_are_those_of_the_plan():
    params = TrainPriorParams(**{**PLAIN, **EVERYTHING, "compression": {"rank": 56}})
    plan = Plan(WIDE, params, World(0, 2, 1))
    expected = [plan.bytes_between_machines(), plan.bytes_between_machines(compressed=False)]
    assert on_ranks(2, 1, bytes_written)[0] == pytest.approx(expected, rel=0.02)
