import pytest
import torch
import torch.nn.functional as F

from pipeline.models.prior.inference import round_to_int8
from pipeline.models.prior.sampler import Sampling, sample_codes
from pipeline.numerics.int8 import Int8Linear
from tests.models.prior.test_sampler import SMALL, TEXT, lively_prior, uncached_logits, uniforms_for


@pytest.mark.parametrize("seed", range(4))
def test_a_weight_is_off_by_at_most_half_a_step_of_its_own_row(seed):
    torch.manual_seed(seed)
    weight, bias = torch.randn(9, 20) * 10.0 ** torch.randint(-6, 3, (9, 1)), torch.zeros(9)
    weight[0] = 0
    found = Int8Linear(weight, bias)(torch.eye(20)).T
    assert ((found - weight).abs() <= 1.001 * weight.abs().amax(1, True) / 254).all()


def test_large_activations_do_not_overflow_float16():
    weight, x = torch.full((2, 512), 0.01), torch.full((1, 512), 30.0)
    found = Int8Linear(weight, torch.ones(2))(x.half())
    torch.testing.assert_close(found.float(), F.linear(x, weight) + 1, rtol=1e-2, atol=0)


def test_a_rounded_prior_is_near_the_whole_one_and_samples_from_its_own_logits():
    whole, rounded = lively_prior(SMALL), lively_prior(SMALL)
    round_to_int8(rounded)
    integers = [p for p in rounded.parameters() if p.dtype == torch.int8]
    assert sum(p.numel() for p in integers) == 12 * SMALL.layers * SMALL.width**2
    codes = sample_codes(rounded, TEXT, uniforms_for(SMALL), Sampling(temperature=0))
    logits = uncached_logits(rounded, TEXT, codes)
    assert torch.equal(codes, logits.argmax(-1))
    assert 0 < (logits - uncached_logits(whole, TEXT, codes)).abs().mean() < 0.03
