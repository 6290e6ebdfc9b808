import pytest
import torch

from pipeline.numerics import optimizer
from pipeline.numerics.muon import MuonStep, muon_update
from tests.models.prior.small import losses_of, small_shape, updater_for


@pytest.mark.parametrize(("dtype", "momentum"), [(torch.float32, 0.6), (torch.bfloat16, 0.9)])
def test_it_follows_torchs_muon_on_each_flattened_kernel(dtype, momentum):
    torch.manual_seed(0)
    shapes = [(8, 4, 3, 3), (24, 6, 1, 1), (6, 24, 1, 1), (8, 4, 3, 3), (36, 8, 1, 1)]
    starts = [torch.randn(shape).contiguous(memory_format=torch.channels_last) for shape in shapes]
    steps = [MuonStep(w.clone(), torch.empty(w.shape), w * 0, 0.02, 0.1) for w in starts]
    flats = [start.flatten(1).clone() for start in starts]
    reference = torch.optim.Muon(flats, lr=0.02, weight_decay=0.1, momentum=momentum)
    for _ in range(4):
        for size, (step, flat) in enumerate(zip(steps, flats, strict=True)):
            flat.grad = step.gradient.normal_(std=10**size).flatten(1).clone()
        reference.step()
        muon_update(steps, dtype, momentum)
    for start, step, flat in zip(starts, steps, flats, strict=True):
        assert (step.weight.flatten(1) - flat).norm() < 0.03 * (step.weight - start).norm()


def test_matrices_end_alike_whether_updated_together_or_alone(monkeypatch):
    together, alone = (updater_for(small_shape(), muon_rate_factor=4) for _ in range(2))
    losses_of(together, 1)
    monkeypatch.setattr(optimizer, "VALUES_AT_ONCE", 1)
    losses_of(alone, 1)
    torch.testing.assert_close(together.model.weights, alone.model.weights)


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
