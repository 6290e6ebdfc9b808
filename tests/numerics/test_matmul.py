import pytest
import torch
import torch.nn.functional as F

from pipeline.models.prior.batch import make_batch
from pipeline.models.prior.model import new_prior
from pipeline.numerics import cross_entropy, matmul
from tests.models.prior.small import random_tokens, small_shape

pytestmark = pytest.mark.skipif(not torch.backends.mkl.is_available(), reason="x86 only")


@pytest.fixture
def choose(monkeypatch):
    """Either library for every matmul, whatever this processor is."""
    monkeypatch.setattr(matmul, "MIN_MULTIPLICATIONS", 1)

    def library(name):
        monkeypatch.setattr(matmul, "ONEDNN_IS_FASTER", name == "onednn")
        assert matmul.onednn_pays(torch.ones(1, 1), torch.ones(1, 1)) == (name == "onednn")

    return library


@pytest.mark.parametrize("seed", range(12))
def test_onednn_equals_float64_for_any_layout(choose, seed):
    choose("onednn")
    torch.manual_seed(seed)
    rows, inputs, outputs = torch.randint(1, 70, (3,)).tolist()
    x = torch.randn(rows, 3, inputs).transpose(0, 1) if seed % 3 else torch.randn(rows, inputs)
    weight = torch.randn(inputs, outputs).T if seed % 2 else torch.randn(outputs, inputs)
    operands = [x, weight, torch.randn(outputs)][: 2 + seed // 6]
    upstream = torch.randn(outputs).expand(*x.shape[:-1], -1)

    def results(operation, dtype):
        leaves = [operand.to(dtype).detach().requires_grad_() for operand in operands]
        output = operation(*leaves)
        return [
            y.float() for y in (output, *torch.autograd.grad(output, leaves, upstream.to(dtype)))
        ]

    found, expected = results(matmul.linear, torch.float32), results(F.linear, torch.float64)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-5)


def test_the_prior_has_the_same_loss_and_gradients_on_either_library(choose, monkeypatch):
    monkeypatch.setitem(cross_entropy.CHUNK_LOGITS, "cpu", 200)
    shape = small_shape()
    prior, batch = new_prior(shape, 0), make_batch(*random_tokens(shape, 5))

    def results(library):
        choose(library)
        losses = prior(batch) / batch.codes.numel()
        return losses, *torch.autograd.grad(losses.sum(), list(prior.parameters()))

    torch.testing.assert_close(results("onednn"), results("mkl"))
