import pytest
import torch

from pipeline.numerics.formats import SIGNED, UNSIGNED
from pipeline.numerics.optimizer import Hyperparameters, Optimizer, squared_norm
from pipeline.numerics.stochastic_rounding import FLOAT16, round_stochastically

PAPER = Hyperparameters((0.9, 0.96), 1e-8, 0.045, variance_clip=5.0)


def step(optimizer, rate, **gradients):
    norm = float(squared_norm(gradients.values())) ** 0.5
    optimizer.step(((name, g.clone()) for name, g in gradients.items()), rate, norm)


def run_both(compact, gradient_size, steps=30):
    torch.manual_seed(0)
    ours = {"matrix": torch.randn(20, 30), "bias": torch.randn(30)}
    theirs = {name: weight.clone().requires_grad_() for name, weight in ours.items()}
    optimizer = Optimizer(ours, PAPER, compact)
    groups = [{"params": [theirs["matrix"]]}, {"params": [theirs["bias"]], "weight_decay": 0}]
    reference = torch.optim.AdamW(groups, 0.01, (0.9, 0.96), 1e-8, 0.045)
    for number in range(steps):
        reference.zero_grad()
        present = list(theirs) if number % 3 else ["matrix"]  # the bias counts its own updates
        for name in present:
            theirs[name].grad = torch.randn_like(theirs[name]) * gradient_size
        step(optimizer, 0.01, **{name: theirs[name].grad for name in present})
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
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)


@pytest.mark.parametrize("compact", [["w"], []])
def test_the_variance_is_clipped_before_it_is_used(compact):
    weights = {"w": torch.zeros(1, 1)}
    step(Optimizer(weights, PAPER, compact), 1.0, w=torch.full((1, 1), 100.0))
    assert weights["w"].item() == pytest.approx(-100 / (5 / 0.04) ** 0.5)


def test_a_gradient_in_another_layout_meets_the_right_weights():
    weights, gradient = {"w": torch.zeros(3, 5)}, torch.randn(5, 3).T / 10
    step(Optimizer(weights, PAPER), 1.0, w=gradient)
    assert torch.equal(weights["w"].sign(), -gradient.sign())


@pytest.mark.parametrize("magnitude", [1e-6, 0.004, 0.06, -1.0, 300.0])
def test_rounding_gives_a_neighbour_and_the_right_mean(magnitude):
    torch.manual_seed(0)
    values = magnitude * (1 + torch.rand(500))
    draws = torch.stack(
        [round_stochastically(values, *FLOAT16, 7**n % 2**63) for n in range(30, 430)]
    )
    spacing = (2.0 ** (values.abs().log2().floor() - 10)).clamp(min=2.0**-24)
    assert torch.equal(draws.half().float(), draws) and ((draws - values).abs() < spacing).all()
    errors = (draws.double() - values) / spacing
    assert errors.mean(0).abs().max() < 0.12  # 4.8 standard errors
    assert errors.mean().abs() < 0.005


def test_rounding_leaves_alone_what_the_format_holds():
    held = torch.arange(-(2**15), 2**15).short().view(torch.float16).float()
    found = round_stochastically(held, *FLOAT16, 3**39)
    torch.testing.assert_close(found, held, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("muon", [None, 1.0])
def test_updates_far_below_a_float16_weights_last_place_add_up(muon):
    torch.manual_seed(0)
    start, gradient, moved = torch.full((40, 50), 0.3).half(), torch.randn(40, 50) / 100, []
    for weight in (start.float(), start.clone()):
        optimizer = Optimizer({"w": weight}, PAPER, ["w"] if weight.dtype == start.dtype else [])
        optimizer.use_muon(["w"], muon)
        for _ in range(200):
            step(optimizer, 1.4e-5, w=gradient)
        moved.append((weight.float() - start.float()).flatten())
    assert moved[1] @ moved[0] / (moved[0] @ moved[0]) == pytest.approx(1, abs=0.05)


def test_16_bit_moments_decay_by_less_than_their_last_place():
    slow = Hyperparameters(betas=(0.9998, 0.9998))
    optimizer = Optimizer({"w": torch.zeros(1000)}, slow, ["w"])
    optimizer.means["w"].copy_(SIGNED.encode(torch.tensor(1.25)))
    optimizer.variances["w"].copy_(UNSIGNED.encode(torch.tensor(1.25)))
    for _ in range(200):
        step(optimizer, 0.0, w=torch.zeros(1000))
    for moment in (SIGNED.decode(optimizer.means["w"]), UNSIGNED.decode(optimizer.variances["w"])):
        assert moment.mean().item() == pytest.approx(1.25 * 0.9998**200, abs=0.002)
