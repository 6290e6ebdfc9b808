"""The smoke profile and the doctor on pretended GPUs, against the same work on the processor."""

import json
import os
import shutil
import socket
import subprocess
import sys

import pandas as pd
import pytest

from pipeline.config.schema import PARALLEL_STAGES
from pipeline.data.shards import SPLITS
from pipeline.data.tokens import TokenSplit
from pipeline.runner.stage import PROCESSOR_STAGES
from pipeline.sampling.store import Samples, sampled_sets
from tests.projects import REPO, run_stage, user_environment
from tests.sampling.outputs import run_on_ranks

pytestmark = pytest.mark.slow
ON_THE_DEVICE = [stage for stage in PARALLEL_STAGES if stage not in PROCESSOR_STAGES]
PAPERS_PRIOR = {
    "train_prior": {"precision": "float16", "master_weights": False, "moments": "16bit"},
    "train_prior.compression.rank": 8,
}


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


def losses(root, stage):
    return pd.read_csv(root / "metrics" / f"{stage}_curve.csv")["loss"].tolist()


def image_codes(root):
    splits = (TokenSplit(root / "outputs/tokenize_images", split) for split in SPLITS)
    return [image.codes.tolist() for split in splits for image in split]


def drawn_codes(root):
    output = root / "outputs/sample"
    sets = (Samples(output, name) for name in sampled_sets(output))
    return [each.codes(row).tolist() for each in sets for row in range(len(each.captions))]


def copy_output(stage, source, target):
    shutil.rmtree(target / "outputs" / stage)
    shutil.copytree(source / "outputs" / stage, target / "outputs" / stage)


@pytest.mark.parametrize("gpus", [1, 2])
def test_the_smoke_profile_learns_and_draws_on_gpus_as_on_the_processor(smoke, ready_for, gpus):
    """One GPU has bfloat16. Two lack it, as the paper's did, and train the prior in its way."""
    changes = {} if gpus == 1 else {"distributed.processes_per_machine": 2, **PAPERS_PRIOR}
    root = ready_for("evaluate", {"device": "cuda", **changes})
    run_ranks(root, gpus, ON_THE_DEVICE, PRETEND_BF16=str(2 - gpus))
    assert metrics(root, "sample") == metrics(smoke("sample"), "sample")
    assert metrics(root, "evaluate")

    # Rounding grows in the dVAE's training: over two seeds, the PSNR ended up to 0.4 dB apart.
    first_loss, psnr = losses(smoke(), "train_dvae")[0], metrics(smoke(), "train_dvae")["psnr"]
    assert losses(root, "train_dvae")[0] == pytest.approx(first_loss, abs=0.01)
    assert metrics(root, "train_dvae")["psnr"] == pytest.approx(psnr, abs=0.6)
    assert losses(root, "train_clip") == pytest.approx(losses(smoke(), "train_clip"), abs=1e-4)

    # So the processor repeats each later stage from the GPUs' own models.
    twin = ready_for("rerank", {"device": "cpu", **changes})
    copy_output("train_dvae", root, twin)
    run_stage(twin, "tokenize_images")
    assert image_codes(root) == image_codes(twin)

    if gpus == 1:
        run_stage(twin, "train_prior")
    else:  # PowerSGD compresses each shard apart
        run_on_ranks(twin, "train_prior", gpus)
    assert losses(root, "train_prior") == pytest.approx(losses(twin, "train_prior"), abs=0.01)
    found, expected = (metrics(each, "train_prior")["val_image_loss"] for each in (root, twin))
    assert found == pytest.approx(expected, abs=0.01)  # measured: 0.002; chance is 0.4 higher

    copy_output("train_prior", root, twin)
    run_stage(twin, "sample")
    assert drawn_codes(root) == drawn_codes(twin)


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
