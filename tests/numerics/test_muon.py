import pytest
import torch

from pipeline.numerics.muon import MOMENTUM, muon_update
from tests.prior.small import losses_of, small_shape, updater_for


@pytest.mark.parametrize("shape", [(8, 4, 3, 3), (24, 6, 1, 1)])
def test_it_follows_torchs_muon_on_the_flattened_kernel(shape):
    torch.manual_seed(0)
    start = torch.randn(shape).contiguous(memory_format=torch.channels_last)
    weight, mean, flat = start.clone(), torch.zeros_like(start), start.flatten(1).clone()
    reference = torch.optim.Muon([flat], lr=0.02, weight_decay=0.1, momentum=MOMENTUM)
    for _ in range(4):
        gradient = torch.randn(shape)
        flat.grad = gradient.flatten(1).clone()
        reference.step()
        muon_update(weight, gradient, mean, 0.02, 0.1)
    assert (weight.flatten(1) - flat).norm() < 0.03 * (weight - start).norm()


def test_the_priors_matrices_take_muon_and_its_other_weights_adamw():
    plain, aided = (updater_for(small_shape(), muon_rate_factor=f) for f in (None, 4))
    before = {name: weight.clone() for name, weight in aided.model.weights.items()}
    losses_of(plain, 1), losses_of(aided, 1)
    matrices = aided.model.prior.matrices()
    for name, weight in aided.model.weights.items():
        assert torch.equal(weight, plain.model.weights[name]) == (name not in matrices), name
    name = "blocks.1.output.weight"  # 128 x 32, so its step is doubled
    move = aided.model.weights[name] - before[name] * (1 - 4 * 3e-3 * 4.5e-2)
    assert torch.linalg.svdvals(move).median() / (4 * 3e-3 * 2) == pytest.approx(0.9, abs=0.3)


def test_muon_in_16_bits_follows_float32():
    half = {"precision": "float16", "master_weights": False, "moments": "16bit"}
    exact, rounded = (
        losses_of(updater_for(small_shape(), muon_rate_factor=4, **changes), 10)
        for changes in ({}, half)
    )
    assert exact[-1] < exact[0] - 0.3
    assert rounded == pytest.approx(exact, abs=0.02)
