import pytest
import torch

from pipeline.models.prior import attention
from pipeline.models.prior.attention import attend, cpu_attention, gpu_attention, plain_attention
from pipeline.models.prior.masks import Mask


def textbook(q, k, v, mask, pads):
    allowed = torch.from_numpy(mask.dense()).repeat(len(q), 1, 1, 1)
    if pads is not None:
        allowed[..., : mask.text_length] &= ~pads[:, None, None]
        allowed |= torch.eye(q.shape[2], dtype=torch.bool)
    scores = q @ k.mT / q.shape[-1] ** 0.5
    return scores.masked_fill(~allowed, -torch.inf).softmax(-1) @ v


def with_gradients(function, mask, masked, dtype=torch.float64):
    torch.manual_seed(0)
    *inputs, upstream = torch.randn(4, 2, 3, mask.text_length + mask.grid**2, 8).to(dtype)
    pads = torch.arange(mask.text_length) >= torch.tensor([[0], [3]]) if masked else None
    output = function(*(x.requires_grad_() for x in inputs), mask, pads)
    return [output, *torch.autograd.grad(output, inputs, upstream)]


@pytest.mark.parametrize("kind", ["row", "column", "convolutional", "dense"])
@pytest.mark.parametrize("grid, kernel", [(2, 5), (5, 3), (16, 7)])
@pytest.mark.parametrize("masked", [False, True])
def test_every_path_equals_the_textbook_formula_with_gradients(
    kind, grid, kernel, masked, monkeypatch
):
    monkeypatch.setattr(attention, "MIN_BLOCKED_POSITIONS", 1)
    mask = Mask(kind, 5, grid, kernel)
    expected = with_gradients(textbook, mask, masked)
    for path in (plain_attention, cpu_attention, gpu_attention):
        torch.testing.assert_close(with_gradients(path, mask, masked), expected)


@pytest.mark.parametrize("dtype, tolerance", [(torch.float16, 0.01), (torch.bfloat16, 0.08)])
def test_16_bit_attention_is_near_the_exact_one(dtype, tolerance):
    mask = Mask("row", 5, 16)
    found = [x.double() for x in with_gradients(attend, mask, True, dtype)]
    torch.testing.assert_close(
        found, with_gradients(textbook, mask, True), atol=tolerance, rtol=0.02
    )
