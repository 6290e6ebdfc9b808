import pytest
import torch

from pipeline.numerics.adamw import AdamW
from pipeline.numerics.formats import UNSIGNED


def run_both(compact, gradient_size, steps=30):
    torch.manual_seed(0)
    ours = {"matrix": torch.randn(20, 30), "bias": torch.randn(30)}
    theirs = {name: weight.clone().requires_grad_() for name, weight in ours.items()}
    optimizer = AdamW(ours, compact, (0.9, 0.96), 1e-8, 0.045, 5.0)
    groups = [{"params": [theirs["matrix"]]}, {"params": [theirs["bias"]], "weight_decay": 0}]
    reference = torch.optim.AdamW(groups, 0.01, (0.9, 0.96), 1e-8, 0.045)
    for _ in range(steps):
        for weight in theirs.values():
            weight.grad = torch.randn_like(weight) * gradient_size
        optimizer.step(((name, weight.grad) for name, weight in theirs.items()), 0.01)
        reference.step()
    return optimizer, ours, theirs


@pytest.mark.parametrize("size", [0.5, 0.05], ids=["plain", "fused"])
def test_float32_moments_equal_pytorch(size):
    _, ours, theirs = run_both((), size)
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("size", [0.1, 1e-7], ids=["ordinary", "squares below float16"])
def test_16_bit_moments_follow_pytorch(size):
    optimizer, ours, theirs = run_both(["matrix"], size)
    assert optimizer.means["matrix"].nbytes == optimizer.variances["matrix"].nbytes == 2 * 600
    assert optimizer.means["bias"].dtype == torch.float32
    torch.testing.assert_close(ours, theirs, atol=5e-4, rtol=0)


def test_the_variance_is_clipped_before_it_is_used():
    weights = {"w": torch.zeros(1, 1)}
    optimizer = AdamW(weights, ["w"], (0.9, 0.96), 1e-8, 0.0, 5.0)
    optimizer.step([("w", torch.full((1, 1), 100.0))], 1.0)
    assert UNSIGNED.decode(optimizer.variances["w"]).item() == 5
    assert weights["w"].item() == pytest.approx(-100 / (5 / 0.04) ** 0.5)


def test_a_gradient_that_could_reach_the_clip_never_takes_the_fused_kernel():
    optimizer = AdamW({"w": torch.zeros(1)}, (), (0.9, 0.96), 1e-8, 0.0, 5.0)
    optimizer.step([("w", torch.full((1,), 100.0))], 1.0, norm=100.0)
    assert optimizer.variances["w"].item() == 5
