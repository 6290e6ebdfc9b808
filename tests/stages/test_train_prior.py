import csv
import errno
import math
import os
import shutil
import signal

import pytest
import torch

from benchmarks import small_updates
from pipeline.core import checkpoint
from pipeline.core.errors import TesseraError, user_errors
from pipeline.core.world import World
from pipeline.data.bpe import Bpe
from pipeline.data.tokens import TokenSplit
from pipeline.models.prior.readers import caption_reader
from pipeline.models.prior.store import describe_prior, load_prior
from pipeline.training.prior import PriorTrainer
from pipeline.training.validation.prior import HeldOut
from tests.models.prior.small import EVERYTHING
from tests.projects import edit_params, profile_params, run_stage

pytestmark = pytest.mark.xdist_group("train_prior")
SHORT = {"steps": 6, "checkpoint_every": 2, "log_every": 4, "preview_captions": 0}


def section(changes):
    return {f"train_prior.{key}": value for key, value in changes.items()}


def fingerprint(root):
    return describe_prior(root / "outputs/train_prior/model")["fingerprint"]


def results(root):
    tables = {path.name: path.read_bytes() for path in root.glob("metrics/train_prior*")}
    return fingerprint(root), tables


def checkpoints(root):
    return sorted(root.glob("checkpoints/train_prior/*/step-*"))


@pytest.fixture
def project(ready_for):
    return lambda **changes: ready_for("train_prior", section({**SHORT, **changes}))


def trained(root):
    run_stage(root, "train_prior")
    return root


def interrupt_at(monkeypatch, at, action):
    """Returns the steps that are taken."""
    update, taken = PriorTrainer.update, []

    def watched(self, batch, step, *rest):
        if step == at and at not in taken:
            taken.append(at)
            action()
        else:
            taken.append(step)
        return update(self, batch, step, *rest)

    monkeypatch.setattr(PriorTrainer, "update", watched)
    return taken


def crash():
    raise MemoryError


def test_the_prior_learns_and_reports(ready_for):
    root = ready_for("train_prior")
    metrics = run_stage(root, "train_prior")
    prior = load_prior(root / "outputs/train_prior/model")
    assert metrics["val_image_loss"] < 0.9 * math.log(prior.shape.codes)
    assert metrics["val_text_loss"] < math.log(prior.shape.text_vocabulary)
    assert metrics["val_image_loss_wrong_caption"] != metrics["val_image_loss"]
    assert metrics["parameters"] == sum(parameter.numel() for parameter in prior.parameters())
    with (root / "metrics/train_prior_curve.csv").open() as file:
        curve = list(csv.DictReader(file))
    assert float(curve[-1]["loss"]) < float(curve[0]["loss"])
    assert all(0 < float(row["captions_cut"]) < 1 for row in curve[:2])
    averaged = load_prior(checkpoints(root)[-1])
    torch.testing.assert_close(averaged.state_dict(), prior.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"dropout": 0.1}, EVERYTHING], ids=["plain", "16-bit"])
def test_a_crashed_run_resumes_bit_for_bit(project, monkeypatch, changes):
    changes = {**changes, "warmup_steps": 0, "plateau": {"window": 1, "tolerance": 0.5}}
    unbroken, root = trained(project(**changes)), project(**changes)
    taken = interrupt_at(monkeypatch, 3, crash)
    with pytest.raises(MemoryError):
        run_stage(root, "train_prior")
    assert results(trained(root)) == results(unbroken)
    assert taken == [0, 1, 2, 3, 2, 3, 4, 5]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_a_checkpoint_and_then_stops(project, monkeypatch, number):
    root = project()
    interrupt_at(monkeypatch, 2, lambda: os.kill(os.getpid(), number))
    with pytest.raises(KeyboardInterrupt):
        run_stage(root, "train_prior")
    assert checkpoints(root)[-1].name == "step-000000003"


def test_a_full_disk_is_named_and_loses_nothing(project, monkeypatch):
    unbroken, root = trained(project()), project()

    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    interrupt_at(monkeypatch, 3, lambda: monkeypatch.setattr("safetensors.torch.save", full))
    with pytest.raises(SystemExit, match="disk is full"), user_errors():
        run_stage(root, "train_prior")
    monkeypatch.undo()
    assert results(trained(root)) == results(unbroken)


@pytest.mark.slow
def test_an_extended_run_equals_a_longer_one(project, monkeypatch):
    longer, root = trained(project(steps=9)), trained(project(steps=5))
    taken = interrupt_at(monkeypatch, None, None)
    edit_params(root, section({"steps": 9}))
    assert results(trained(root)) == results(longer) and taken == [5, 6, 7, 8]


@pytest.mark.parametrize("victim", ["*.safetensors", checkpoint.CHECKPOINT_FILE])
def test_a_damaged_checkpoint_falls_back_and_says_so(project, capsys, victim):
    root = trained(project())
    expected, path = results(root), next(checkpoints(root)[-1].glob(victim))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert results(trained(root)) == expected
    printed = capsys.readouterr()
    assert "step-000000006 is damaged" in printed.err and "Resuming from step 4" in printed.out


def test_checkpoints_of_other_params_are_neither_resumed_nor_deleted(project, capsys):
    root = trained(project())
    earlier = checkpoints(root)
    edit_params(root, section({"learning_rate": 1e-3}))
    trained(root)
    printed = capsys.readouterr().out
    assert "has another train_prior.learning_rate" in printed and "Resuming" not in printed
    assert set(earlier) < set(checkpoints(root))


def test_fine_tuning_starts_from_the_given_weights(project, tmp_path):
    source = trained(project())
    given = shutil.copytree(source / "outputs/train_prior/model", tmp_path / "prior")
    assert fingerprint(trained(project(start_from=str(tmp_path), steps=0))) == fingerprint(source)
    with pytest.raises(TesseraError, match="width is 32 there and 16 here"):
        trained(project(start_from=str(given), width=16))
    description = given / "model.json"
    description.write_text(description.read_text().replace(describe_prior(given)["dvae"], "0ther"))
    with pytest.raises(TesseraError, match="dvae 0ther.*train_dvae.start_from"):
        trained(project(start_from=str(given)))


def smoke_trainer(smoke, changes):
    outputs = smoke("train_bpe", "tokenize_images") / "outputs"
    params = profile_params("smoke", section(changes)).train_prior
    bpe = Bpe.load(outputs / "train_bpe/model")
    return PriorTrainer(params, outputs / "tokenize_images", bpe, 0, World())


@pytest.mark.parametrize("skipped, shares", [(0, [1, 1, 1 / 2, 1 / 4, 1 / 4]), (1, [1] * 5)])
def test_a_plateau_halves_the_rate_unless_its_updates_were_skipped(smoke, skipped, shares):
    plateau = {"window": 1, "max_halvings": 2}
    trainer, rates = smoke_trainer(smoke, {"warmup_steps": 0, "plateau": plateau}), []
    trainer.updater.update = lambda batches, step, rate, *_: (
        rates.append(rate) or {"loss": 3.0, "skipped": skipped}
    )
    for step in range(5):
        trainer.update(trainer.batches(step), step)
    assert rates == [share * trainer.params.learning_rate for share in shares]


@pytest.mark.slow
def test_float16_weights_keep_up_with_float32_at_the_papers_last_rate(smoke):
    progress = small_updates.measure(smoke("train_bpe", "tokenize_images"), steps=40)
    assert progress["nearest"] < 0.9 < progress["stochastic"] < 1.1


def test_a_run_goes_on_with_other_accumulation_steps(project, monkeypatch):
    changes = {"precision": "float32"}
    unbroken, root = trained(project(**changes)), trained(project(**changes, steps=4))
    taken = interrupt_at(monkeypatch, None, None)
    edit_params(root, section({"steps": 6, "accumulation_steps": 2}))
    found, expected = (
        load_prior(r / "outputs/train_prior/model") for r in (trained(root), unbroken)
    )
    assert taken == [4, 5]
    # A key's bias has no true gradient, so Adam turns its rounding errors into steps.
    torch.testing.assert_close(found.matrices(), expected.matrices(), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_a_prior_tied_to_the_codebook_is_saved_as_a_plain_one(project):
    tied = {"code_embedding": "codebook", "precision": "float32", "preview_captions": 1}
    root = project(**tied)
    metrics = run_stage(root, "train_prior")
    prior = load_prior(root / "outputs/train_prior/model")
    images = TokenSplit(root / "outputs/tokenize_images", "val")
    held_out = HeldOut(
        images, caption_reader("bpe", Bpe.load(root / "outputs/train_bpe/model"), 12), 32
    )
    batch, _ = next(held_out.batches(32, World(), wrong=False))
    loss = float(prior(batch)[1]) / batch.codes.numel()
    assert loss == pytest.approx(metrics["val_image_loss"], abs=1e-4)
    torch.testing.assert_close(load_prior(checkpoints(root)[-1]).state_dict(), prior.state_dict())

    extended = trained(project(**tied, steps=4))
    edit_params(extended, section({"steps": 6}))
    assert fingerprint(trained(extended)) == fingerprint(root)


def test_each_ablation_gives_another_model(smoke):
    """What each one computes is tested beside its code; here, that its key reaches it."""
    half, compressed = {"precision": "float16"}, {"compression.rank": 4}
    ablations = [
        {},
        {"pads": "masked"},
        {"last_mask": "row"},
        {"last_mask": "dense"},
        {"attention": "dense"},
        {"bpe_dropout": 0.5},
        {"caption_dropout": 0.9},
        {"text_loss_weight": 0.5},
        {"decay_steps": 2},
        compressed,
        {"compression.rank": 8},
        {**compressed, "compression.q_policy": "warm_start"},
        {**compressed, "compression.q_policy": "resample"},
        {**compressed, "compression.error_feedback": False},
        half,
        {**half, "moments": "16bit"},
        {"precision": "bfloat16"},
    ]
    models = set()
    for changes in ablations:
        trainer = smoke_trainer(smoke, {"precision": "float32", **changes})
        for step in range(2):
            trainer.update(trainer.batches(step), step)
        models.add(trainer.model.weights["blocks.0.query.weight"].numpy().tobytes())
    assert len(models) == len(ablations)
