import pytest
import torch

from pipeline.training.dvae_muon import MOMENTUM, muon_update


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
