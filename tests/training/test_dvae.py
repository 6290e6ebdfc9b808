"""One update at a time: the loss, the schedules, loss scaling, and the paper's ablations."""

import math

import pytest
import torch

from pipeline.core.errors import TesseraError
from pipeline.core.world import World
from pipeline.tracking.tracker import Tracker
from pipeline.training.dvae import DvaeTrainer, initial_dvae
from tests.projects import profile_params

PAPER_METHOD = {"cosine_codebook": None, "min_log_scale": None, "muon_rate_factor": None}


@pytest.fixture
def task_with(smoke):
    def make(params=None, **changes):
        params = params or profile_params(changes=changes and {"train_dvae": changes}).train_dvae
        dvae, _ = initial_dvae(params, 16, seed=0)
        data = smoke("filter_pairs") / "outputs/filter_pairs"
        return DvaeTrainer(dvae, params, data, 0, World(), Tracker())

    return make


def update(task, step):
    torch.manual_seed(step)
    return task.update(task.batches(step), step)


def weights(task):
    return torch.cat([weight.detach().flatten() for weight in task.dvae.parameters()])


def test_the_paper_profile_has_the_papers_values_and_no_aid():
    params = profile_params("paper").train_dvae
    assert params == type(params)()
    assert (params.steps, params.batch_size, params.precision) == (3_000_000, 512, "float16")
    assert (params.betas, params.epsilon) == ((0.9, 0.999), 1e-8)
    assert (params.weight_decay, params.average_decay) == (1e-4, 0.999)
    assert {key: getattr(params, key) for key in PAPER_METHOD} == PAPER_METHOD


@pytest.mark.parametrize(
    ("name", "start", "end", "steps"),
    [
        ("kl_weight", 0, 6.6, 5000),
        ("temperature", 1, 1 / 16, 150_000),
        ("learning_rate", 1e-4, 1.25e-6, 1_200_000),
    ],
)
def test_the_papers_three_cosine_schedules(task_with, name, start, end, steps):
    small = {"width": 4, "codes": 8, "groups": 2, "batch_size": 2, "precision": "float32"}
    task = task_with(profile_params("paper").train_dvae.model_copy(update=small))
    found = [update(task, step)[name] for step in (0, steps // 4, steps // 2, steps, 2 * steps)]
    fractions = (0, (1 - math.sqrt(0.5)) / 2, 0.5, 1, 1)
    assert found == pytest.approx([start + (end - start) * fraction for fraction in fractions])


def test_beta_weighs_the_kl_term_and_nothing_else(task_with):
    low, high = (update(task_with(**PAPER_METHOD, kl_weight=beta), 99) for beta in (1, 101))
    assert (low["kl"], low["reconstruction"]) == (high["kl"], high["reconstruction"])
    assert high["loss"] - low["loss"] == pytest.approx(100 * low["kl"], rel=1e-3)
    assert low["kl"] > 0


def test_the_kl_term_does_not_depend_on_the_batch_size(task_with):
    task = task_with(**PAPER_METHOD)
    batch = task.batches(0)
    once, thrice = (task.loss(images, 99)[1]["kl"] for images in (batch, batch.repeat(3, 1, 1, 1)))
    torch.testing.assert_close(once, thrice, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("change", "moved", "kept"),
    [
        ({"temperature_end": 0.5}, {"temperature", "reconstruction"}, {"kl"}),
        ({"temperature_curve": "linear"}, {"temperature", "reconstruction"}, {"kl"}),
        ({"pooling": "average"}, {"kl", "reconstruction"}, {"temperature"}),
        ({"relaxation_kernel": 3}, {"kl", "reconstruction"}, {"temperature"}),
        ({"likelihood": "l1"}, {"reconstruction"}, {"kl", "temperature"}),
        ({"likelihood": "l2"}, {"reconstruction"}, {"kl", "temperature"}),
        ({"augment": False}, {"kl", "reconstruction"}, {"temperature"}),
    ],
)
def test_each_ablation_changes_what_it_should(task_with, change, moved, kept):
    base = PAPER_METHOD | {"likelihood": "logit_laplace", "augment": True}
    before, after = update(task_with(**base), 45), update(task_with(**base | change), 45)
    assert {name for name in moved | kept if before[name] != after[name]} == moved


def test_the_relaxation_kernel_sizes_only_the_two_convolutions_around_it(task_with):
    narrow, wide = (task_with(relaxation_kernel=k).dvae.state_dict() for k in (1, 3))
    changed = {name: w.shape[2:] for name, w in wide.items() if w.shape != narrow[name].shape}
    assert changed == {"encoder.head.weight": (3, 3), "decoder.stem.weight": (3, 3)}


def test_float16_skips_an_overflow_and_then_has_float32s_gradient(task_with):
    half, full = (task_with(**PAPER_METHOD, precision=p) for p in ("float16", "float32"))
    before, half.loss_scale = weights(half), 2.0**40
    assert update(half, 0)["skipped"] == 1
    assert half.loss_scale == 2.0**39
    assert torch.equal(weights(half), before)

    half.loss_scale = 2.0**12
    scaled, plain = update(half, 0), update(full, 0)
    assert scaled["skipped"] == 0
    assert scaled["gradient_norm"] != plain["gradient_norm"]
    assert scaled["gradient_norm"] == pytest.approx(plain["gradient_norm"], rel=0.01)
    assert torch.cosine_similarity(weights(half) - before, weights(full) - before, 0) > 0.98


def test_kmeans_sets_the_codebook_when_the_autoencoder_steps_end(task_with):
    task = task_with(cosine_codebook={"autoencoder_steps": 2})
    batch, random_codebook = task.batches(0), task.dvae.codebook.clone()
    assert update(task, 0)["kl"] == 0
    assert torch.equal(task.dvae.codebook, random_codebook)
    update(task, 1)
    latents = task.dvae.latents(batch)
    assert (latents @ task.dvae.codebook.T).amax(-1).mean() > 0.99
    assert (latents @ random_codebook.T).amax(-1).mean() < 0.99
    assert update(task, 2)["kl"] > 0


def test_validation_leaves_the_weights_as_they_were(task_with):
    task = task_with()
    for step in range(3):
        update(task, step)
    before = weights(task)
    task.validate(3)
    assert torch.equal(weights(task), before)


def test_muon_moves_convolutions_alike_in_all_directions_and_leaves_the_rest_to_adamw(task_with):
    moves = []
    for factor in (None, 2):
        task = task_with(muon_rate_factor=factor, learning_rate_start=0.01, weight_decay=0)
        stem = task.dvae.encoder.stem
        before = stem.weight.detach().clone()
        update(task, 0)
        moves.append((torch.linalg.svdvals((stem.weight - before).flatten(1)), stem.bias))
    (adamw, adamw_bias), (muon, muon_bias) = moves
    assert 0.6 * 0.02 < muon[3] < muon[0] < 1.25 * 0.02
    assert adamw[3] < adamw[0] / 2
    assert torch.equal(adamw_bias, muon_bias)


def test_params_that_would_do_nothing_are_pointed_out(task_with, capsys):
    with pytest.raises(TesseraError, match="train_dvae.pooling: .* set train_dvae.groups to 2"):
        task_with(groups=1, patch_size=4, pooling="average")
    task_with(steps=29)
    assert "the codebook stays random" in capsys.readouterr().err
