import math

import pytest
import torch
from torch.distributions import (
    Categorical,
    Laplace,
    SigmoidTransform,
    TransformedDistribution,
    kl_divergence,
)

from pipeline.models.dvae.objective import Likelihood
from pipeline.models.dvae.quantisers.gumbel import (
    gumbel_noise,
    kl_per_value,
    kl_to_uniform,
    relaxed_sample,
)
from tests.models.dvae.small import noise_images


@pytest.mark.parametrize("batch", [1, 2, 5])
def test_the_kl_weight_is_beta_over_192_at_any_batch_size(batch):
    certain = torch.tensor([100.0, 0, 0, 0]).expand(batch, 32, 32, 4)
    kl = kl_per_value(certain, 256)
    assert kl.tolist() == pytest.approx([math.log(4) / 192] * batch)


@pytest.mark.parametrize("spread", [0.1, 3, 60])
def test_the_kl_and_the_sample_equal_their_plain_forms_gradients_included(spread):
    torch.manual_seed(0)
    logits = (torch.randn(6, 50) * spread).requires_grad_()
    noise, uniform = gumbel_noise(logits), Categorical(torch.ones(50, dtype=torch.float64))
    for ours, plain in [
        (kl_to_uniform(logits), kl_divergence(Categorical(logits=logits.double()), uniform)),
        (relaxed_sample(logits, noise, 0.25), ((logits.double() + noise) / 0.25).softmax(-1)),
    ]:
        direction = torch.randn_like(ours)
        gradients = [torch.autograd.grad((y * direction).sum(), logits) for y in (ours, plain)]
        torch.testing.assert_close(ours, plain.float())
        torch.testing.assert_close(*gradients)


def test_cold_samples_are_one_hot_draws_from_the_softmax():
    torch.manual_seed(0)
    shares = torch.tensor([0.6, 0.3, 0.09, 0.01])
    logits = shares.log().expand(50_000, 4)
    warm, cold = (relaxed_sample(logits, gumbel_noise(logits), tau) for tau in (1, 1 / 16))
    torch.testing.assert_close(cold.mean(0), shares, atol=0.01, rtol=0)
    assert warm.amax(-1).mean() < 0.8 < 0.97 < cold.amax(-1).mean()


def test_the_likelihood_is_the_sigmoid_of_a_laplace_variable_for_each_pixel_value():
    torch.manual_seed(0)
    images, statistics = noise_images(2), torch.randn(2, 6, 16, 16)
    mu, log_scale = statistics.chunk(2, 1)
    pixels = TransformedDistribution(Laplace(mu, log_scale.exp()), SigmoidTransform())
    expected = pixels.log_prob(0.8 * images / 255 + 0.1).sum((1, 2, 3)) / (16 * 16 * 3)
    torch.testing.assert_close(Likelihood().log_density(images, statistics), expected)


def test_the_floor_bounds_the_scale_from_below():
    images, statistics = noise_images(2), torch.zeros(2, 6, 16, 16)
    collapsed, at_floor = statistics.clone(), statistics.clone()
    collapsed[:, 3:], at_floor[:, 3:] = -30, -1
    torch.testing.assert_close(
        Likelihood(min_log_scale=-1).log_density(images, collapsed),
        Likelihood().log_density(images, at_floor),
    )
