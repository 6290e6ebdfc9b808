import math

import pytest
import torch

from pipeline.config.train_prior import GradientScaling
from pipeline.numerics.gradient_scaling import EXPONENTS, GradientScales, LossScale, count_exponents
from tests.models.prior.small import random_batch, small_shape, updater_for


def test_scales_start_grow_and_back_off_as_in_the_paper():
    scales = GradientScales(GradientScaling(), resblocks=2, ranks=1024)
    assert scales.values() == [1024 * 2**13] * 2
    for step in range(1000):
        scales.update([False, False], step)
    assert scales.values() == pytest.approx([1024 * 2**14] * 2)
    for step in range(1000, 1125):
        scales.update([True, False], step)
    assert scales.values()[0] == pytest.approx(1024 * 2**14 / math.sqrt(2))
    scales.update([True, False], 1125)
    assert scales.values() == pytest.approx([1024 * 2**13, 1024 * 2**14.126])


def test_scales_are_clamped():
    scales = GradientScales(GradientScaling(doubling_steps=1, backoff_window=0), 2, ranks=4)
    for step in range(40):
        scales.update([True, False], step)
    assert scales.values() == [4 * 2**7, 4 * 2**24]


def test_a_global_scale_falls_for_any_resblock():
    scales = GradientScales(GradientScaling(mode="global"), 3, ranks=1)
    scales.update([False, True, False], 0)
    assert scales.log2 == [12.5] * 3


def test_the_loss_scale_moves_as_pytorchs_does():
    ours, theirs = LossScale(enabled=True), torch.amp.GradScaler("cpu")
    weight = torch.zeros((), requires_grad=True)
    optimizer = torch.optim.SGD([weight], 0)
    for step in range(2200):
        finite = step not in (50, 51)
        optimizer.zero_grad()
        theirs.scale(weight * (1 if finite else math.inf)).backward()
        theirs.step(optimizer)
        theirs.update()
        ours.update(finite)
        assert ours.value == theirs.get_scale()
    assert ours.value == 2**15  # halved twice, and doubled once


@pytest.mark.parametrize("divisor, overflows", [(1, True), (4, False)])
def test_the_divisor_keeps_a_sum_of_float16_gradients_in_range(divisor, overflows):
    updater = updater_for(small_shape(), precision="float16", gradient_scaling={"divisor": divisor})
    reducer = updater.reducers[0]
    for _ in range(3):
        reducer.add(0, torch.full((2, 2), 2.0**15, dtype=torch.float16), 1.0)
    assert reducer.statistics()[0] == overflows
    assert (reducer.finish(True)[0] == (math.inf if overflows else 3 * 2**15)).all()


def test_exponents_are_counted_from_zero_to_nonfinite():
    values = torch.tensor([0, 0, 2**-24, -1, 1.99, 65504, math.inf, math.nan]).half()
    names = ["zero", *EXPONENTS, "nonfinite"]
    counts = {name: n for name, n in zip(names, count_exponents(values).tolist(), strict=True) if n}
    assert counts == {"zero": 2, -24: 1, 0: 2, 15: 1, "nonfinite": 2}


def errors_by_resblock(mode):
    """Against float32, in a model whose resblocks' gradients span 2^-44, after scales settle."""
    shape = small_shape(layers=6, width=16, heads=1)
    batch, gradients = random_batch(shape, 4), {}
    scaling = {"mode": mode, "doubling_steps": 1, "backoff_window": 0, "max_log2": 70}
    for precision, steps in (("float32", 1), ("float16", 60)):
        updater = updater_for(shape, precision=precision, gradient_scaling=scaling)
        gradients[precision] = found = {}
        updater.optimizer.step = lambda given, *_, found=found: found.update(given)
        for depth, block in enumerate(updater.model.prior.resblocks):
            block.register_forward_hook(
                lambda _, inputs, x, gain=2.0 ** (-4 * depth): inputs[0] + (x - inputs[0]) * gain
            )
        for step in range(steps + 1):
            if step == steps and updater.scales:  # step back from the edge, to read every gradient
                updater.scales.log2 = [exponent - 2 for exponent in updater.scales.log2]
            updater.update([batch], step, 0.0)
    exact, rounded = gradients["float32"], gradients["float16"]
    names = [f"blocks.{index}.output.weight" for index in range(12)]
    return [float((rounded[name] - exact[name]).norm() / exact[name].norm()) for name in names]


@pytest.mark.slow
def test_global_scaling_loses_resblocks_to_underflow_and_per_resblock_scaling_does_not():
    shared = errors_by_resblock("global")
    assert shared[0] < 0.01 and shared[-2:] == [1, 1]
    assert max(errors_by_resblock("per_resblock")) < 0.01
