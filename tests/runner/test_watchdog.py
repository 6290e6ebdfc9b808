"""Ranks that work alone, stop or hang, under the real launcher with a timeout of seconds."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from pipeline.runner.watchdog import LEAST_IDLE_SECONDS, Beat, Diagnosis
from tests.commands import user_environment
from tests.projects import REPO

STAGE = """
import ctypes, os, pathlib, time
from pipeline.core.world import join_world

with join_world(1, 60) as world:
    if world.rank == 1:
        ctypes.PyDLL(None).sleep(2)  # holds Python's lock, so no thread of this rank runs
    world.barrier()
    pathlib.Path(f"passed-{world.rank}").write_text(str(os.getpid()))
    time.sleep(600) if world.rank == 1 else world.barrier()
"""


@pytest.mark.slow
def test_a_slow_rank_is_waited_for_and_a_suspended_one_is_named(tmp_path):
    (tmp_path / "job.py").write_text(STAGE)
    launcher = [sys.executable, "-m", "pipeline.runner.launch", "2", "0.01", "--standalone"]
    with subprocess.Popen(
        [*launcher, "-m", "pipeline.runner.rank", "job"],
        cwd=tmp_path,
        env=user_environment(PYTHONPATH=str(REPO)),
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        passed = tmp_path / "passed-1"
        while job.poll() is None and not (passed.exists() and passed.read_text()):
            time.sleep(0.1)
        assert job.poll() is None, job.stderr.read()
        ranks = psutil.Process(job.pid).children()
        os.kill(int(passed.read_text()), signal.SIGSTOP)
        printed = job.communicate(timeout=300)[1]  # a guard against hanging, not a timing
    assert job.returncode == 1 and "error: rank 1 on" in printed and "suspended" in printed
    assert "Traceback" not in printed and not any(rank.is_running() for rank in ranks)


def first_fault(beats_at, rounds=1000):
    """With a timeout of 60 s, rounds of 10 s, and 8 ranks on a machine."""
    diagnosis = Diagnosis(60, 10, 8)
    for count in range(1, rounds):
        if fault := diagnosis.fault(beats_at(count)):
            return 10 * count, fault
    return None


def test_one_working_machine_keeps_the_job_alive():
    assert first_fault(lambda n: [Beat(n, "a", False), Beat(n, "b", n % 5 == 0)]) is None


def test_a_silent_machine_is_named_though_others_work():
    seconds, fault = first_fault(lambda n: [Beat(n, "a"), Beat(min(n, 3), "b")])
    assert seconds == 30 + 60 and "ranks 8 to 15 on b have not answered" in fault


@pytest.mark.parametrize("on_gpu", [False, True])
def test_a_hung_rank_is_warned_of_and_then_named_first(capsys, on_gpu):
    waiting = [(rank, "update.py:5") for rank in range(8)] if on_gpu else []
    hung = [(9, "shards.py:7")]
    seconds, fault = first_fault(
        lambda n: [Beat(n, "a", False, idle=waiting), Beat(n, "b", False, idle=hung)]
    )
    assert seconds == LEAST_IDLE_SECONDS and "that rank 9 on b hangs at shards.py:7" in fault
    assert capsys.readouterr().err.count("rank 9 on b") == 1
