"""The smoke profile and the doctor on pretended GPUs, against the same work on the processor."""

import json
import os
import socket
import subprocess
import sys

import pytest

from pipeline.config.combinations import PARALLEL_STAGES
from pipeline.runner.stage import PROCESSOR_STAGES
from tests.commands import user_environment
from tests.projects import REPO, edit_params

pytestmark = pytest.mark.xdist_group("pretended")
ON_THE_DEVICE = [stage for stage in PARALLEL_STAGES if stage not in PROCESSOR_STAGES]
PAPERS_PRIOR = {"master_weights": False, "moments": "16bit", "compression": {"rank": 8}}


def environment(**changes):
    paths = os.pathsep.join(map(str, [REPO / "tests/pretend_gpu/site", REPO]))
    return user_environment(PYTHONPATH=paths, **changes)


def run_ranks(root, count, stages, **pretence):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    size = {"WORLD_SIZE": str(count), "PRETEND_GPUS": str(count)}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.devices.pipeline_on_gpus", *stages],
            cwd=root,
            env=environment(**address, **size, **pretence, RANK=str(rank), LOCAL_RANK=str(rank)),
        )
        for rank in range(count)
    ]
    assert [rank.wait() for rank in ranks] == [0] * count


def metrics(root, stage):
    return json.loads((root / "metrics" / f"{stage}.json").read_text())


@pytest.mark.parametrize("gpus", [1, 2])
def test_the_smoke_profile_learns_on_gpus_as_on_the_processor(smoke, ready_for, gpus):
    """One GPU has bfloat16. Two lack it, as the paper's did, and train the prior in its way."""
    root = ready_for("evaluate", {"device": "cuda", "distributed.processes_per_machine": gpus})
    if gpus == 2:
        edit_params(root, {"train_prior": {"precision": "float16", **PAPERS_PRIOR}})
    run_ranks(root, gpus, ON_THE_DEVICE, PRETEND_BF16=str(2 - gpus))
    for stage, figure in [("train_dvae", "psnr"), ("train_prior", "val_image_loss")]:
        expected = metrics(smoke(stage), stage)[figure]
        assert metrics(root, stage)[figure] == pytest.approx(expected, rel=0.15)
    assert metrics(root, "sample") == metrics(smoke("sample"), "sample")
    assert metrics(root, "evaluate")


def test_no_stage_asks_apples_gpu_for_what_it_lacks(ready_for):
    brief = {f"train_{model}.steps": 2 for model in ("dvae", "prior", "clip")}
    changes = {"train_dvae.cosine_codebook.autoencoder_steps": 1, "train_prior.compression.rank": 8}
    root = ready_for("evaluate", {"device": "mps", **brief, **changes})
    run_ranks(root, 1, ON_THE_DEVICE, PRETEND_DEVICE="mps")
    assert metrics(root, "evaluate")


def test_the_doctor_passes_two_gpus(tmp_path):
    command = [sys.executable, "-m", "tessera", "doctor", "--processes", "2"]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment(PRETEND_GPUS="2"), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Checking cuda" in done.stdout and done.stdout.count("\npassed") == 26
    assert not any(tmp_path.iterdir())


def test_the_pretended_gpu_refuses_what_a_real_one_would():
    subprocess.run([sys.executable, "-m", "tests.devices.faults"], env=environment(), check=True)


def test_a_decode_step_never_waits_for_the_host_and_replays_as_a_cuda_graph():
    subprocess.run([sys.executable, "-m", "tests.devices.decoding"], env=environment(), check=True)
