import pytest
import torch
import torch.nn.functional as F

from pipeline.data.padding import PAD
from pipeline.models.prior.batch import make_batch
from pipeline.models.prior.masks import Mask
from pipeline.models.prior.model import Unembedding, new_prior
from pipeline.models.prior.parallelize import recompute_activations, scale_gradients
from pipeline.numerics import cross_entropy
from pipeline.runner.doctor.small_prior import lively_prior
from tests.models.prior.small import random_tokens, small_shape

VARIANTS = [
    {},
    {"grid": 16},
    {"pads": "masked"},
    {"attention": "dense"},
    {"last_mask": "row"},
    {"token_shift": True},
]


@pytest.mark.parametrize("changes", VARIANTS, ids=str)
@torch.no_grad()
def test_no_logit_depends_on_its_own_or_a_later_token(changes):
    shape = small_shape(**changes)
    prior, (text, codes) = new_prior(shape, 0), random_tokens(shape, 1)
    stream = torch.cat([text.clamp(min=1), codes], 1)

    def logits(tokens):
        parts = prior.logits(*tokens.split([shape.text_length, shape.image_length], 1))
        return [row for part in parts for row in part[0]]

    before = logits(stream)
    for position in range(0, shape.length - 1, 1 + shape.length // 24):
        changed = stream.clone()
        changed[0, position] = (changed[0, position] + 1) % shape.codes
        same = [torch.equal(a, b) for a, b in zip(before, logits(changed), strict=True)]
        assert all(same[: position + 1]) and not all(same)


def papers_stream(tables, text, codes, grid):
    """The embeddings of appendix B.1's figure, a position at a time."""
    stream = [
        tables.pads[at] if word == PAD else tables.words[word] + tables.text_positions[at]
        for at, word in enumerate(text)
    ]
    for at, code in enumerate([*tables.start_of_image, *tables.codes[codes[:-1]]]):
        stream.append(code + tables.rows[at // grid] + tables.columns[at % grid])
    return torch.stack(stream)


def pytorchs_layer(attention, mlp, shape):
    layer = torch.nn.TransformerEncoderLayer(
        shape.width, shape.heads, 4 * shape.width, 0, "gelu", norm_first=True
    )
    qkv = (attention.query, attention.key, attention.value)
    layer.self_attn.in_proj_weight.copy_(torch.cat([part.matrix for part in qkv]))
    layer.self_attn.in_proj_bias.copy_(torch.cat([part.bias for part in qkv]))
    layer.norm1, layer.norm2 = attention.norm, mlp.norm
    linears = (layer.self_attn.out_proj, layer.linear1, layer.linear2)
    for theirs, ours in zip(linears, (attention.output, mlp.expand, mlp.output), strict=True):
        theirs.load_state_dict({"weight": ours.matrix, "bias": ours.bias})
    return layer


@torch.no_grad()
def test_the_prior_is_pytorchs_transformer_on_the_papers_embeddings_and_masks():
    shape = small_shape()
    prior, codes = lively_prior(shape), random_tokens(shape, 1)[1]
    text = torch.tensor([[3, 4, 3, PAD, PAD, PAD]])
    x = papers_stream(prior.embedding, text[0], codes[0], shape.grid)
    for index, kind in enumerate(["row", "column", "convolutional"]):
        hidden = ~torch.from_numpy(Mask(kind, text_length=6, grid=4, kernel=3).dense())
        x = pytorchs_layer(*prior.resblocks[2 * index : 2 * index + 2], shape)(x, hidden)
    states, (of_text, of_image) = prior.norm(x), prior.logits(text, codes)
    torch.testing.assert_close(of_text[0, 1:], states[:5] @ prior.text_head.weight.T)
    torch.testing.assert_close(of_image[0], states[6:] @ prior.image_head.weight.T)


def gradients(prior, loss):
    return torch.autograd.grad(loss, list(prior.parameters()))


@pytest.mark.parametrize("soft", [False, True])
def test_the_chunked_loss_equals_cross_entropy_without_pads(monkeypatch, soft):
    monkeypatch.setitem(cross_entropy.CHUNK_LOGITS, "cpu", 200)
    shape = small_shape()
    prior, (text, codes) = new_prior(shape, 0), random_tokens(shape, 5)
    batch, targets = make_batch(text, codes), codes.flatten()
    if soft:
        two = torch.stack([codes, (codes + 1) % shape.codes], -1)
        shares = torch.tensor([0.7, 0.3]).expand(two.shape)
        batch = make_batch(text, codes, two, shares)
        targets = (F.one_hot(two, shape.codes) * shares[..., None]).sum(2).flatten(0, 1)
    of_text, of_image = (part.flatten(0, 1) for part in prior.logits(text, codes))
    expected = torch.stack(
        [
            F.cross_entropy(of_text, text.flatten(), ignore_index=PAD, reduction="sum"),
            F.cross_entropy(of_image, targets, reduction="sum"),
        ]
    )
    found, weights = prior(batch), torch.tensor([0.01, 0.03])
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        gradients(prior, found @ weights), gradients(prior, expected @ weights)
    )


def test_a_target_whose_probability_underflows_keeps_its_exact_loss():
    head = Unembedding(1, 2)
    head.weight.data = torch.tensor([[0.0], [500.0]])
    assert head(torch.ones(1, 1), torch.tensor([[0]])) == 500


def test_a_batch_of_empty_captions_has_no_text_loss_and_every_gradient():
    shape = small_shape()
    prior, (text, codes) = new_prior(shape, 0), random_tokens(shape, 2)
    losses = prior(make_batch(torch.full_like(text, PAD), codes))
    assert losses[0] == 0 < losses[1]
    assert all(gradient.isfinite().all() for gradient in gradients(prior, losses.sum()))


def test_recomputing_runs_each_branch_again_with_the_same_dropout():
    shape = small_shape()
    prior, batch = new_prior(shape, 0), make_batch(*random_tokens(shape, 3))
    runs, results = [], []
    for block in prior.resblocks:
        block.norm.register_forward_hook(lambda norm, *_: runs.append(norm))
        block.dropout = 0.3
    for recompute in (False, True):
        if recompute:
            recompute_activations(prior)
        runs.clear()
        torch.manual_seed(0)
        results.append(gradients(prior, prior(batch).sum()))
        assert len(runs) == (1 + recompute) * len(prior.resblocks)
    torch.testing.assert_close(*results)


def test_a_resblocks_scale_reaches_its_own_gradients_alone():
    shape = small_shape()
    prior, batch = new_prior(shape, 0), make_batch(*random_tokens(shape, 3))
    plain = gradients(prior, prior(batch).sum())
    scale_gradients(prior, torch.device("cpu"))([2.0**index for index in range(2 * shape.layers)])
    recompute_activations(prior)
    scaled = gradients(prior, prior(batch).sum())
    for (name, _), found, expected in zip(prior.named_parameters(), scaled, plain, strict=True):
        scale = 2.0 ** int(name.split(".")[1]) if name.startswith("blocks") else 1
        torch.testing.assert_close(found / scale, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("pads, matter", [("learned", True), ("masked", False)])
@torch.no_grad()
def test_each_position_has_its_own_pad_which_masking_hides(pads, matter):
    shape = small_shape(pads=pads)
    prior, (text, codes) = new_prior(shape, 0), random_tokens(shape, 1)
    text[0] = torch.tensor([3, 4, PAD, PAD, PAD, PAD])
    before = prior.logits(text, codes)[1]
    prior.embedding.pads[1].normal_()
    assert torch.equal(prior.logits(text, codes)[1], before)
    prior.embedding.pads[4].normal_()
    assert torch.equal(prior.logits(text, codes)[1], before) != matter
