"""A run with the adversarial loss resumes bit for bit once its discriminator has started."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from pipeline.runner.stage import open_stage
from pipeline.training.dvae import DvaeTrainer
from stages.train_dvae import main
from tests.distributed.ranks import on_ranks
from tests.projects import REPO, edit_params, run_stage
from tests.stages.test_train_dvae import KILLED_AT_STEP_47, MODEL, results

ADVERSARIAL = {"perceptual_weight": 1, "perceptual_start": 36, "adversarial_weight": 0.2}
ADVERSARIAL |= {"adversarial_start": 37, "discriminator_width": 8, "steps": 50, "frechet": None}


@pytest.mark.slow
def test_a_killed_run_resumes_bit_for_bit_and_its_model_starts_another(ready_for, capsys):
    unbroken, root = (ready_for("train_dvae", {"train_dvae": ADVERSARIAL}) for _ in range(2))
    run_stage(unbroken, "train_dvae")
    environment = os.environ | {"PYTHONPATH": str(REPO)}
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_STEP_47], cwd=root, env=environment)
    assert killed.returncode == -signal.SIGKILL
    run_stage(root, "train_dvae")
    assert "Resuming from step 40" in capsys.readouterr().out
    assert results(root) == results(unbroken)
    assert "discriminator_loss" in (root / "metrics/train_dvae_curve.csv").read_text()

    start = {"start_from": str(unbroken / MODEL), "steps": 2, "adversarial_start": 0}
    edit_params(root, {"train_dvae": start | {"perceptual_weight": 0}})
    assert run_stage(root, "train_dvae")["weights_step"] == 2


def train_crash_and_resume(world, unbroken, broken):
    update, steps = DvaeTrainer.update, []

    def train(root, crash_at=None):
        def watched(trainer, batch, step):
            steps.append(step)
            return update(trainer, batch, step) if step != crash_at else 1 / 0

        with (
            mock.patch.object(DvaeTrainer, "update", watched),
            contextlib.suppress(ZeroDivisionError),
            contextlib.chdir(root),
            open_stage("train_dvae", Path(), world) as stage,
        ):
            main(stage)
        world.barrier()

    train(unbroken)
    train(broken, crash_at=5)
    steps.clear()
    train(broken)
    return steps


@pytest.mark.slow
def test_two_ranks_resume_bit_for_bit(ready_for, tmp_path):
    short = {"perceptual_start": 0, "adversarial_start": 2, "steps": 7, "checkpoint_every": 4}
    short |= {"log_every": 2, "cosine_codebook": {"autoencoder_steps": 1}}
    unbroken = ready_for("train_dvae", {"train_dvae": ADVERSARIAL | short})
    broken = shutil.copytree(unbroken, tmp_path / "broken")
    assert on_ranks(2, 1, train_crash_and_resume, unbroken, broken) == [[4, 5, 6]] * 2
    assert results(broken) == results(unbroken)
