import os
import subprocess
import sys

import pytest

from pipeline.core.errors import TesseraError
from pipeline.runner.heartbeat import FOLDER_VARIABLE
from pipeline.runner.launch import launch, launcher_command
from tests.projects import profile_params

TWO = {"distributed.processes_per_machine": 2}


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"data.image_size": 18}, r"data.image_size \(18\) must be a multiple of 4.*Use 20"),
        ({**TWO, "train_dvae.batch_size": 7}, r"train_dvae.batch_size \(7\).*Use 8"),
        ({"train_prior.accumulation_steps": 3}, r"accumulation_steps \(3\). Use 9"),
        ({**TWO, "train_prior.compression.rank": 3}, r"compression.rank \(3\).*Use 4"),
        ({"distributed.stage_machines": {"train_bpe": 1}}, "`train_bpe` is not a stage that"),
        ({"sample.guidance": 2, "train_prior.caption_dropout": 0}, "set train_prior.caption_dr"),
        ({"train_prior.heads": 5}, r"train_prior: width \(32\) must be a multiple of heads"),
        ({"train_prior.precision": "auto", "train_prior.master_weights": False}, "master_weights"),
    ],
)
def test_an_impossible_combination_names_the_key_and_the_fix(changes, message):
    with pytest.raises(TesseraError, match=message):
        profile_params("smoke", changes)


def test_the_launcher_is_given_one_torchrun_for_each_machine(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "first")
    placement = profile_params("paper", {"distributed.launcher": "srun -N {machines} -J 'a b'"})
    command = launcher_command("stages.train_dvae", 8, placement.distributed)
    assert command[:5] == ["srun", "-N", "8", "-J", "a b"]
    assert {"--nnodes=8", "--rdzv-endpoint=first:29400"} < set(command)


@pytest.mark.parametrize(
    "launcher, message", [(None, "asks for 1024 ranks"), ("no-such-srun", "no command `no-such")]
)
def test_the_paper_profile_on_a_laptop_says_what_is_missing(launcher, message):
    placement = profile_params("paper", {"distributed.launcher": launcher}).distributed
    with pytest.raises(TesseraError, match=message):
        launch("stages.train_prior", 128, placement, "cpu")


@pytest.mark.parametrize("ending, status", [("", 0), ("raise SystemExit(3)", 3)])
def test_a_rank_keeps_its_output_and_status_but_not_an_abort_at_shutdown(tmp_path, ending, status):
    aborts = "import os, sys; sys.late = type('Late', (), {'__del__': staticmethod(os.abort)})()"
    (tmp_path / "work.py").write_text(f"print('done')\n{ending or aborts}\n")
    command = [sys.executable, "-m", "pipeline.runner.rank", "work"]
    environment = os.environ | {FOLDER_VARIABLE: str(tmp_path), "RANK": "0"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (status, "done\n")
    if not ending:
        assert subprocess.run([sys.executable, "work.py"], cwd=tmp_path).returncode != 0
