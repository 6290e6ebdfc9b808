import pytest
import torch

from pipeline.models.prior import attention, blocked_attention
from pipeline.models.prior.attention import SparseAttention, plain_attention
from pipeline.models.prior.biases import dense_bias
from pipeline.models.prior.flex_attention import FlexAttention
from pipeline.models.prior.masks import Mask
from tests.models.prior.random_masks import random_mask

CPU = torch.device("cpu")


def plain(q, k, v, mask, pads):
    return plain_attention(q, k, v, dense_bias(mask, CPU), pads)


def attend(q, k, v, mask, pads):
    return SparseAttention(mask, pads, CPU)(q, k, v)


def flex(q, k, v, mask, pads):
    return FlexAttention(mask, pads, CPU)(q, k, v)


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


def check_every_path(mask, masked, monkeypatch):
    monkeypatch.setattr(attention, "MIN_BLOCKED_POSITIONS", 1)
    expected = with_gradients(textbook, mask, masked)
    torch.testing.assert_close(with_gradients(plain, mask, masked), expected)
    torch.testing.assert_close(with_gradients(attend, mask, masked), expected)
    monkeypatch.setattr(blocked_attention, "CHUNK_SCORES", 1)
    torch.testing.assert_close(with_gradients(attend, mask, masked), expected)
    monkeypatch.setattr(attention, "is_cuda", lambda device: True)
    torch.testing.assert_close(with_gradients(attend, mask, masked), expected)


@pytest.mark.parametrize("kind", ["row", "column", "convolutional", "dense"])
@pytest.mark.parametrize("grid, kernel", [(2, 5), (5, 3), (16, 7), (17, 41)])
@pytest.mark.parametrize("masked", [False, True])
def test_every_path_equals_the_textbook_formula_with_gradients(
    kind, grid, kernel, masked, monkeypatch
):
    check_every_path(Mask(kind, 5, grid, kernel), masked, monkeypatch)


@pytest.mark.parametrize("seed", range(24))
def test_every_path_is_derived_rightly_from_any_mask(seed, monkeypatch):
    name, grid = random_mask(seed, monkeypatch)
    check_every_path(Mask(name, 5, grid), seed % 2, monkeypatch)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:flex_attention called without")
@pytest.mark.parametrize(("kind", "masked"), [("column", True), ("convolutional", False)])
def test_flex_attention_equals_the_textbook_formula(kind, masked, monkeypatch):
    """Through PyTorch's reference for the kernel, whose backward pass it offers only on a GPU."""
    monkeypatch.setattr("torch.nn.attention.flex_attention._validate_device", lambda *_: None)
    found, expected = (
        with_gradients(f, Mask(kind, 6, 16, 5), masked, torch.float32) for f in (flex, textbook)
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("dtype, tolerance", [(torch.float16, 0.01), (torch.bfloat16, 0.08)])
def test_16_bit_attention_is_near_the_exact_one(dtype, tolerance):
    mask = Mask("row", 5, 16)
    found = [x.double() for x in with_gradients(attend, mask, True, dtype)]
    torch.testing.assert_close(
        found, with_gradients(textbook, mask, True), atol=tolerance, rtol=0.02
    )
