import pytest
import torch
import torch.nn.functional as F

from pipeline.core.world import World
from pipeline.data.padding import PAD
from pipeline.models.prior.model import new_prior
from tests.models.prior.small import (
    EVERYTHING,
    losses_of,
    random_batch,
    random_tokens,
    small_shape,
    updater_for,
)

SHAPE = small_shape()


@pytest.mark.parametrize("clip_norm", [4.0, 0.05])
def test_updates_equal_a_textbook_pytorch_loop(clip_norm):
    prior, expected = new_prior(SHAPE, 0), []
    groups = [
        {"params": [p for p in prior.parameters() if p.ndim > 1]},
        {"params": [p for p in prior.parameters() if p.ndim == 1], "weight_decay": 0},
    ]
    optimizer = torch.optim.AdamW(groups, 3e-3, (0.9, 0.96), 1e-8, 4.5e-2)
    for step in range(15):
        text, codes = random_tokens(SHAPE, 8, step)
        of_text, of_image = prior.logits(text, codes)
        loss = F.cross_entropy(of_text.mT, text, ignore_index=PAD) / 8
        loss += F.cross_entropy(of_image.mT, codes) * 7 / 8
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(prior.parameters(), clip_norm)
        optimizer.step()
        expected.append(loss.item())
    assert losses_of(updater_for(SHAPE, clip_norm=clip_norm), 15) == pytest.approx(
        expected, abs=1e-5
    )


@pytest.mark.parametrize("changes, tolerance", [({}, 1e-5), (EVERYTHING, 5e-3)])
def test_accumulating_equals_one_large_batch(changes, tolerance):
    updater, found = updater_for(SHAPE, **changes), []
    for step in range(8):
        halves = [random_batch(SHAPE, 8, step, World(half, 2)) for half in range(2)]
        found.append(updater.update(halves, step, 3e-3)["loss"])
    assert found == pytest.approx(losses_of(updater_for(SHAPE, **changes), 8), abs=tolerance)


@pytest.mark.parametrize(
    "changes",
    [
        {"precision": "bfloat16"},
        {"precision": "float16"},
        {"precision": "float16", "gradient_scaling": {"mode": "global"}},
        {"precision": "float16", "master_weights": False, "moments": "16bit"},
    ],
    ids=str,
)
def test_16_bit_training_follows_float32(changes):
    exact, rounded = losses_of(updater_for(SHAPE), 15), losses_of(updater_for(SHAPE, **changes), 15)
    assert rounded != exact and rounded == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("rank", [8, None])
def test_an_overflow_in_one_matrix_alone_skips_the_whole_update(rank):
    updater = updater_for(SHAPE, **{**EVERYTHING, "compression": {"rank": rank}})
    before = {name: weight.clone() for name, weight in updater.model.weights.items()}
    updater.model.parameters["blocks.2.value.weight"].register_hook(lambda g: g * torch.inf)
    assert updater.update([random_batch(SHAPE, 8)], 0, 3e-3)["skipped"] == 1
    torch.testing.assert_close(updater.model.weights, before, rtol=0, atol=0)


def test_only_the_matrices_and_their_state_are_16_bit():
    updater = updater_for(SHAPE, **EVERYTHING)
    matrices = updater.model.prior.matrices()
    for group in (updater.model.weights, updater.optimizer.means, updater.optimizer.variances):
        for name, tensor in group.items():
            assert tensor.element_size() == (2 if name in matrices else 4), name
    errors = sum(reducer.errors.nbytes for reducer in updater.reducers)
    assert errors == 2 * sum(matrix.numel() for matrix in matrices.values())
    assert updater.model.prior.image_head.dtype == torch.float32
