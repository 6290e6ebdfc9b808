"""Real torchrun jobs of 2 machines x 2 shards, with every part of sections 2.4 and 2.5 on."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

from pipeline.config.schema import PARALLEL_STAGES
from pipeline.models.prior.store import load_prior
from tests.commands import user_environment
from tests.models.prior.small import EVERYTHING
from tests.projects import edit_params
from tests.warm import dvc

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("launch")]
ON_ONE_MACHINE = {stage: 1 for stage in PARALLEL_STAGES if stage != "train_prior"}
MESH = {
    "distributed": {"machines": 2, "processes_per_machine": 2, "stage_machines": ON_ONE_MACHINE}
}
RANKS = {"train_prior": "4", "sample": "2"}
SHORT = {"steps": 8, "checkpoint_every": 2, "validate_every": 8, "log_every": 4}
PRIOR = {f"train_prior.{key}": value for key, value in {**EVERYTHING, **SHORT}.items()}


def metrics(root, stage):
    return json.loads((root / "metrics" / f"{stage}.json").read_text())


@pytest.fixture(scope="module")
def cluster(finished, tmp_path_factory):
    """The prior on four ranks and its samples on two. tests/stages/ has the others on two."""
    root = shutil.copytree(finished[0], tmp_path_factory.mktemp("cluster") / "copy", symlinks=True)
    shutil.rmtree(root / "checkpoints")
    edit_params(root, MESH | PRIOR)
    printed = dvc(root, "repro", "sample")
    assert dict(re.findall(r"(\w+) runs on .* with (\d) ranks", printed)) == RANKS
    return root


def test_dvc_repro_runs_each_stage_on_its_own_machines(cluster, smoke):
    assert metrics(cluster, "sample") == metrics(smoke("sample"), "sample")
    checkpoint = max(cluster.glob("checkpoints/train_prior/*/step-*"))
    assert len(list(checkpoint.glob("*.safetensors"))) > 1
    saved = load_prior(cluster / "outputs/train_prior/model").state_dict()
    for name, weight in load_prior(checkpoint).state_dict().items():
        assert (weight - saved[name]).abs().max() < 1e-3, name


def test_a_rank_that_dies_ends_the_job_and_the_next_one_goes_on(cluster, tmp_path):
    root = shutil.copytree(cluster, tmp_path / "copy", symlinks=True)
    shutil.rmtree(root / "checkpoints")
    edit_params(root, {"train_prior.steps": 100_000, "train_prior.keep_checkpoints": 1000})
    command = [sys.executable, "-m", "stages.train_prior"]
    options = {"cwd": root, "env": user_environment(), "text": True}
    with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as job:
        while job.poll() is None and not any(root.glob("checkpoints/*/*/step-000000004")):
            time.sleep(0.05)
        ranks = {child.environ()["RANK"]: child for child in psutil.Process(job.pid).children()}
        os.kill(ranks["2"].pid, signal.SIGKILL)
        printed = job.communicate(timeout=300)[1]  # a guard against hanging, not a timing
    assert job.returncode == 1 and "rank 2 was killed by SIGKILL" in printed
    assert "Traceback" not in printed and not any(rank.is_running() for rank in ranks.values())

    edit_params(root, {"train_prior.steps": 8})
    resumed = subprocess.run(command, capture_output=True, check=True, **options)
    assert "Resuming from step" in resumed.stdout
    assert metrics(root, "train_prior") == pytest.approx(metrics(cluster, "train_prior"), rel=2e-3)
