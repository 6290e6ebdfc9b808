import csv
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

from pipeline.core.errors import TesseraError
from pipeline.core.files import files_under, read_json
from pipeline.core.images import to_tensor
from pipeline.data.augment import centre_crop
from pipeline.data.shards import Split
from pipeline.models.dvae.store import load_dvae
from pipeline.training.dvae import DvaeTrainer
from tests.models.dvae.released import released_logits, released_pair, save_released
from tests.models.dvae.small import noise_images
from tests.projects import REPO, profile_params, run_stage

MODEL = "outputs/train_dvae/model"
KILLED_AT_STEP_47 = """
import os, signal
from pipeline.runner.stage import run
from pipeline.training.dvae import DvaeTrainer
from stages.train_dvae import main

update = DvaeTrainer.update
DvaeTrainer.update = lambda task, batch, step: (
    os.kill(os.getpid(), signal.SIGKILL) if step == 47 else update(task, batch, step)
)
run("train_dvae", main)
"""


def results(root):
    paths = [*files_under(root / "outputs/train_dvae"), *root.glob("metrics/train_dvae*")]
    return {path.relative_to(root): path.read_bytes() for path in paths}


def test_the_stage_learns_and_reports_the_saved_models_test_figures(smoke):
    root = smoke("train_dvae")
    metrics, dvae = read_json(root / "metrics/train_dvae.json"), load_dvae(root / MODEL)
    test = Split(root / "outputs/filter_pairs", "test")
    count = min(len(test), profile_params().train_dvae.validation_images)
    records = [test[index * len(test) // count] for index in range(count)]
    images = to_tensor([centre_crop(record.image(), 16) for record in records])
    codes = dvae.encode(images)
    error = np.mean((dvae.decode(codes).numpy().astype(float) - images.numpy()) ** 2)
    assert metrics["psnr"] == pytest.approx(10 * np.log10(255**2 / error), abs=0.05)
    assert metrics["codes_used"] == pytest.approx(len(codes.unique()) / dvae.shape.codes, abs=0.04)
    assert error < images.float().var(0).mean()
    assert {"elb", "relaxed_elb", "code_perplexity", "val_psnr"} <= set(metrics)

    with (root / "metrics/train_dvae_validation.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["val_psnr"]) == metrics["val_psnr"]
    with Image.open(root / "outputs/train_dvae/reconstructions.png") as picture:
        assert picture.width > picture.height > 2 * 16


@pytest.mark.parametrize("checkpoint_every", [20, 30])
@pytest.mark.slow
def test_a_crash_near_the_kmeans_step_resumes_bit_for_bit(
    smoke, ready_for, monkeypatch, capsys, checkpoint_every
):
    assert profile_params().train_dvae.cosine_codebook.autoencoder_steps == 30
    root = ready_for("train_dvae", {"train_dvae.checkpoint_every": checkpoint_every})
    update, last = DvaeTrainer.update, checkpoint_every + 5
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(DvaeTrainer, "update", lambda t, b, s: update(t, b, s) if s < last else 1 / 0)
        run_stage(root, "train_dvae")
    run_stage(root, "train_dvae")
    assert f"Resuming from step {checkpoint_every}" in capsys.readouterr().out
    assert results(root) == results(smoke("train_dvae"))


@pytest.mark.slow
def test_a_killed_process_resumes_bit_for_bit(smoke, ready_for, capsys):
    root, environment = ready_for("train_dvae"), os.environ | {"PYTHONPATH": str(REPO)}
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_STEP_47], cwd=root, env=environment)
    assert killed.returncode == -signal.SIGKILL
    run_stage(root, "train_dvae")
    assert "Resuming from step 40" in capsys.readouterr().out
    assert results(root) == results(smoke("train_dvae"))


def test_openais_weights_with_no_steps_skip_training(ready_for):
    shape = {"width": 64, "groups": 4, "blocks_per_group": 1, "decoder_stem_width": 16}
    no_aids = {"cosine_codebook": None, "patch_size": 1, "branch_gain": None}
    start = {"start_from": "released", "steps": 0, "codes": 512, "validation_images": 4}
    root = ready_for("train_dvae", {"train_dvae": shape | no_aids | start})
    encoder, decoder = released_pair()
    save_released(root / "released", encoder, decoder)
    assert run_stage(root, "train_dvae")["psnr"] > 0
    images = noise_images(2)
    torch.testing.assert_close(
        load_dvae(root / MODEL).logits(images), released_logits(encoder, images), atol=1e-4, rtol=0
    )


def test_training_goes_on_from_given_weights_and_keeps_their_codebook(smoke, ready_for):
    start = {"start_from": "earlier", "steps": 3, "cosine_codebook": {"autoencoder_steps": 1}}
    root = ready_for("train_dvae", {"train_dvae": start})
    shutil.copytree(smoke("train_dvae") / MODEL, root / "earlier")
    run_stage(root, "train_dvae")
    moved = (
        load_dvae(root / MODEL).quantiser.codebook - load_dvae(root / "earlier").quantiser.codebook
    )
    assert 0 < moved.abs().max() < 0.05


def test_starting_weights_that_do_not_fit_name_the_params_to_change(smoke, ready_for):
    start = {"start_from": str(smoke("train_dvae")), "codes": 48, "cosine_codebook": None}
    with pytest.raises(TesseraError, match="codes is 32 there and 48 here.*cosine_codebook"):
        run_stage(ready_for("train_dvae", {"train_dvae": start}), "train_dvae")
