import pytest
import torch
import torch.nn.functional as F

from pipeline.models.dvae.networks import Conv
from pipeline.numerics.winograd import winograd_conv


@pytest.mark.parametrize("seed", range(8))
def test_it_equals_the_direct_convolution(seed):
    torch.manual_seed(seed)
    count, inputs, outputs = torch.randint(1, 6, (3,)).tolist()
    x = torch.randn(count, inputs, *(4 * torch.randint(1, 24, (2,))).tolist(), dtype=torch.float64)
    weight, bias = torch.randn(outputs, inputs, 3, 3).double(), torch.randn(outputs).double()
    torch.testing.assert_close(winograd_conv(x, weight, bias), F.conv2d(x, weight, bias, padding=1))


def test_a_wide_layer_takes_it_only_without_gradients():
    torch.manual_seed(0)
    conv, x = Conv(128, 128, 3), torch.randn(1, 128, 32, 32)
    direct = conv(x)
    assert direct.requires_grad
    with torch.no_grad():
        assert 0 < (conv(x) - direct).abs().max() < 2e-4
