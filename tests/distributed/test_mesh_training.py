"""The prior's update on 2 machines x 2 shards, against one process."""

import math
import os
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

from pipeline.config.train_prior import TrainPriorParams
from pipeline.core import checkpoint
from pipeline.core.signals import StopRequest
from pipeline.core.world import World
from pipeline.distributed.mesh import build_mesh
from pipeline.distributed.plan import PriorPlan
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

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("mesh")]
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


def train_tied(world):
    codebook = torch.randn(SHAPE.codes, 4, generator=torch.Generator().manual_seed(0))
    codebook[1] = 2 * codebook[0]
    updater = updater_for(SHAPE, world, codebook)
    return losses_of(updater, 4, world), dict(updater.model.whole_weights())


def test_a_prior_tied_to_a_codebook_trains_alike_when_sharded():
    (expected, _), (found, weights) = train_tied(World()), on_ranks(1, 2, train_tied)[1]
    assert found == pytest.approx(expected, abs=1e-5)
    for table in (weights["embedding.codes"], weights["image_head.weight"]):
        torch.testing.assert_close(table[0], table[1])
        assert not torch.allclose(table[0], table[2]) and table.mean(0).abs().max() < 1e-6


def train_compiled(world):
    compile_, shape = torch.compile, small_shape(layers=2, token_shift=True, last_mask="row")
    settings = {"activation_checkpointing": True, "precision": "float16"}
    with patch.object(
        torch, "compile", lambda f, options, **k: compile_(f, backend="aot_eager", **k)
    ):
        return [
            losses_of(updater_for(shape, world, compile=on, **settings), 4, world)
            for on in (False, True)
        ]


def test_compiled_resblocks_train_alike_when_sharded():
    plain, compiled = on_ranks(1, 2, train_compiled)[0]
    assert compiled == pytest.approx(plain, abs=1e-3)


def blocking_all_reduces(world):
    """Each step's count, loss and decision to stop. Rank 1 alone is asked to, in the last step."""
    updater, found = updater_for(SHAPE, world), []
    batches = [[random_batch(SHAPE, 8, step, world)] for step in range(4)]
    for step in range(3):
        stop = StopRequest(made=(world.rank, step) == (1, 2))
        with patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
            figures = updater.update(
                batches[step], step, 3e-3, following=batches[step + 1], stop=stop
            )
        count = sum(not call.kwargs.get("async_op") for call in all_reduce.call_args_list)
        found.append((count, figures["loss"], updater.stopping))
    return found


def test_after_the_first_step_the_ranks_wait_in_one_all_reduce(losses):
    counts, found, stops = zip(*on_ranks(2, 1, blocking_all_reduces)[0], strict=True)
    assert counts == (2, 1, 1) and stops == (False, False, True)
    assert found == pytest.approx(losses[0][:3], abs=1e-5)


class AllGathers(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.count += operation.namespace == "c10d" and "allgather" in operation.name()
        return operation(*arguments, **(options or {}))


def gathers_before_each_resblock(world):
    prior, gathers, counts = updater_for(SHAPE, world).model.prior, AllGathers(), []
    for block in prior.resblocks:
        block.norm.register_forward_pre_hook(lambda *_: counts.append(gathers.count))
    with gathers:
        prior(random_batch(SHAPE, 8, 0, world))
    return counts


def test_the_next_resblocks_parameters_are_fetched_while_this_one_computes():
    """The embedding's come first, so the first resblock's own are the second to be gathered."""
    assert on_ranks(1, 2, gathers_before_each_resblock) == [[3, 4, 5, 6, 7, 8]] * 2


def first_gradients(world):
    results, steps = [], []
    for changes in ({}, FULL_RANK, {"precision": "float16"}):
        updater = updater_for(SHAPE, world, **changes)
        updater.optimizer.step = lambda gradients, rate, norm: steps.append((norm, dict(gradients)))
        losses_of(updater, 1, world)
        norm, parts = steps[-1][0], updater.model.as_parts(steps[-1][1])
        whole = {n: g.full_tensor() if hasattr(g, "full_tensor") else g for n, g in parts.items()}
        results.append((norm, whole))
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


def overflow_at(updater, step):
    def spoil(module, inputs, output):
        output.register_hook(lambda gradient: gradient * math.inf)

    with updater.model.prior.resblocks[3].expand.register_forward_hook(spoil):
        assert updater.update([random_batch(SHAPE, 8, step)], step, 3e-3)["skipped"]
    return updater.scales.log2[3]


def test_a_resume_remembers_the_back_off_window(tmp_path):
    saved, resumed = (updater_for(SHAPE, **EVERYTHING) for _ in range(2))
    assert overflow_at(saved, 0) == 12.5
    checkpoint.save_checkpoint(tmp_path / "step", *saved.state(), World())
    tensors, _ = resumed.state()
    checkpoint.load_checkpoint(tmp_path / "step", tensors, World())
    resumed.restore(tensors, checkpoint.read_scalars(tmp_path / "step"))
    assert [overflow_at(resumed, step) for step in (124, 125)] == [12.5, 12]


def under_both_rules(world):
    results = []
    for rule in ("local", "mean"):
        changes = {**EVERYTHING, "compression": {"rank": 8, "error_update": rule}}
        updater = updater_for(SHAPE, world, **changes)
        results.append((losses_of(updater, 6, world), updater.model.weights))
    mesh = updater.model.mesh
    groups = [group._get_backend(torch.device("cpu")) for group in (mesh.within, mesh.between)]
    return results, [group.options._timeout == world.timeout for group in groups]


@pytest.fixture(scope="module")
def both_rules():
    return on_ranks(2, 2, under_both_rules)


def test_both_error_rules_take_the_same_updates(both_rules):
    (local, _), (mean, _) = both_rules[0][0]
    assert local != mean and local == pytest.approx(mean, abs=2e-3)


def test_machines_round_their_copies_of_a_weight_alike(both_rules):
    first, second = (both_rules[rank][0][0][1] for rank in (0, 2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_the_meshs_groups_have_the_worlds_timeout(both_rules):
    assert all(timeouts == [True, True] for _, timeouts in both_rules)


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
    plan = PriorPlan(WIDE, params, World(0, 2, 1))
    expected = [plan.bytes_between_machines(), plan.bytes_between_machines(compressed=False)]
    assert on_ranks(2, 1, bytes_written)[0] == pytest.approx(expected, rel=0.02)
