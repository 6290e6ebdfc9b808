"""Stop the job script of docs/cluster.md in every way that Slurm can, and see each time whether
training goes on from the very step at which it stopped.

    sudo unshare --net env PATH="$PATH" python -m benchmarks.slurm_stops

The prior of the smoke profile trains on two nodes, with loader workers on. No checkpoint is
scheduled, so a step survives only if the stop saved it. slurm_cluster.py lists what this needs.
"""

import argparse
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from ruamel.yaml import YAML

from benchmarks.slurm_cluster import command, two_nodes, wait_until
from pipeline.config.load import overlay, read_yaml

PAGE = Path(__file__).parent.parent / "docs" / "cluster.md"
ONE_NODE = ("train_clip", "rerank", "find_overlap", "reference_features", "evaluate")
STAGE, NEVER = "train_prior", 10**7


def from_the_docs(pattern: str) -> str:
    found = re.search(pattern, PAGE.read_text(), re.DOTALL)
    assert found, f"{PAGE} has nothing like {pattern}"
    return found[1]


class Project:
    def __init__(self, root: Path) -> None:
        self.root, self.log, self.job = root, root / "job.log", ""
        command(sys.executable, "-m", "tessera", "init", root, "--profile", "smoke")
        (root / "job.sh").write_text(from_the_docs(r"```bash\n(#!/bin/bash\n.*?)```"))
        command("dvc", "repro", "tokenize_images", "train_bpe", cwd=root)
        rarely = dict.fromkeys(["steps", "checkpoint_every", "validate_every"], NEVER)
        launcher = from_the_docs(r"launcher: (srun [^\n]*)")
        self.edit(
            {
                STAGE: {**rarely, "loader_workers": 1, "log_every": 1000},
                "distributed": {"machines": 2, "launcher": launcher},
            }
        )
        self.log.touch()

    def edit(self, changes: dict[str, object]) -> None:
        path = self.root / "params.yaml"
        YAML().dump(overlay(read_yaml(path), changes), path)

    def submit(self, *options: str) -> None:
        words = ["--parsable", "--nodes=2", f"--output={self.log}", *options, "job.sh", STAGE]
        self.job = command("sbatch", *words, cwd=self.root)

    def steps(self, after: str) -> list[int]:
        return [int(step) for step in re.findall(rf"{after} (\d+)", self.log.read_text())]

    def state(self) -> str:
        return command("squeue", "-h", "--states=all", "-j", self.job, "-o", "%T")

    def wait_for_training(self) -> None:
        """Until the newest run of the stage, which has not stopped, shows progress."""

        def is_training() -> bool:
            latest = self.log.read_text().rpartition(f"Running stage '{STAGE}'")[2]
            if self.job and self.state() in ("FAILED", "COMPLETED"):
                raise RuntimeError(f"the job has ended:\n{latest}")
            return f"/{NEVER} [" in latest and "Stopped with" not in latest

        wait_until(is_training, "training")


def preempt(project: Project) -> None:
    command("sbatch", "--partition=urgent", "--nodes=2", "--output=/dev/null", "--wrap=true")


def set_limit(minutes: int) -> Callable[[Project], object]:
    return lambda p: command("scontrol", "update", f"JobId={p.job}", f"TimeLimit={minutes}")


# Each with the options of its job, and whether the job must come back by itself.
STOPS: dict[str, tuple[Callable[[Project], object], list[str], bool]] = {
    "scancel": (lambda p: command("scancel", p.job), [], False),
    "scancel_batch": (lambda p: command("scancel", "--batch", "--signal=TERM", p.job), [], False),
    "time_limit_unwarned": (set_limit(1), ["--signal=B:CONT"], False),
    "preemption": (preempt, [], True),
    "requeue": (lambda p: command("scontrol", "requeue", p.job), [], True),
    "time_limit": (set_limit(10), [], True),
}


def stop_job(project: Project, name: str) -> dict[str, object]:
    stop, options, comes_back = STOPS[name]
    if not project.job:
        project.submit(*options)
    project.wait_for_training()
    earlier = len(project.steps("checkpoint at step"))
    stop(project)
    wait_until(lambda: project.state() not in ("RUNNING", "COMPLETING"), "the job to stop")
    state, saved = project.state(), project.steps("checkpoint at step")[earlier:]
    if len(saved) != 1 or (state == "PENDING") != comes_back:
        raise SystemExit(f"{name}: {state}, with checkpoints {saved}.\n{project.log.read_text()}")
    if comes_back:  # with the script's own limit, and without Slurm's pause
        command("scontrol", "update", f"JobId={project.job}", "TimeLimit=2-0", "StartTime=now")
    else:
        project.job = ""
    return {"state": state, "stopped_at": saved[0]}


def press_ctrl_c(project: Project) -> dict[str, object]:
    """In an interactive allocation, where the terminal signals DVC's process group."""
    with project.log.open("a") as log:
        shell = [
            "salloc",
            "--nodes=2",
            "setsid",
            "--wait",
            "sh",
            "-c",
            "echo group $$; exec dvc repro $0",
        ]
        with subprocess.Popen([*shell, STAGE], cwd=project.root, stdout=log, stderr=log):
            project.wait_for_training()
            os.killpg(project.steps("group")[-1], signal.SIGINT)
    return {"state": "interrupted", "stopped_at": project.steps("checkpoint at step")[-1]}


def run_chain(project: Project) -> list[str]:
    """The rest of the pipeline, as the docs submit it: a job for each stage. Returns their ends."""
    project.edit({"distributed": {"stage_machines": dict.fromkeys(ONE_NODE, 1)}})
    command("bash", "-c", from_the_docs(r"```bash\n(after=\n.*?)```"), cwd=project.root)

    def jobs() -> list[str]:
        words = ["-h", "--states=all", "--name=tessera", "--sort=i", "-o", "%i %D %T"]
        listed = [line.partition(" ") for line in command("squeue", *words).splitlines()]
        return [rest for number, _, rest in listed if int(number) > int(project.job)]

    wait_until(lambda: "COMPLETED" in jobs()[-1] or "FAILED" in str(jobs()), "the chain of jobs")
    if "FAILED" in str(jobs()):
        raise SystemExit(max(project.root.glob("slurm-*"), key=os.path.getmtime).read_text())
    return jobs()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tracking", choices=["linuxproc", "pgid"], default="linuxproc")
    parser.add_argument("--stops", nargs="+", choices=list(STOPS), default=list(STOPS))
    parser.add_argument("--log", type=Path, help="where to keep what the jobs printed")
    parser.add_argument("--chain", action="store_true", help="then run the rest; needs jq")
    arguments, results = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder, "project"))
        with two_nodes(Path(folder, "slurm"), arguments.tracking):
            results["ctrl_c"] = press_ctrl_c(project)
            for name in arguments.stops:
                results[name] = stop_job(project, name)
                print(time.strftime("%X"), name, results[name], file=sys.stderr)
            project.edit({STAGE: {"steps": project.steps("checkpoint at step")[-1] + 10}})
            if not project.job:
                project.submit()
            wait_until(lambda: project.state() in ("COMPLETED", "FAILED"), "the last job")
            last = project.state()
            if arguments.chain:
                print("nodes and ends of the chain:", run_chain(project), file=sys.stderr)
        for result, step in zip(results.values(), project.steps("Resuming from step"), strict=True):
            result["resumed_at"] = step
        if arguments.log:
            shutil.copy(project.log, arguments.log)
        print(json.dumps({"stops": results, "last_job": last}, indent=2))
        if last != "COMPLETED" or any(r["stopped_at"] != r["resumed_at"] for r in results.values()):
            raise SystemExit(project.log.read_text())


if __name__ == "__main__":
    main()
