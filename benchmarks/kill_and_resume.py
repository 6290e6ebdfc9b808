"""Kill the smoke pipeline at seeded random moments, and check that `dvc repro` ends the same.

An unbroken run gives the reference and a timeline. Moments are drawn on that timeline and dealt
to new projects. In each, `dvc repro` and all its children are killed at one moment after another,
with only `dvc repro` typed in between, and at last left to finish. Its metrics/ and outputs/ must
then equal the reference byte for byte. `--projects 20` gives each kill a project of its own.
"""

import argparse
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from bisect import bisect
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path

from pipeline.core.files import file_digest, files_under

POLL_SECONDS = 0.01
PATIENCE_SECONDS = 3600
# Importing is most of a smoke stage's time, and a kill there tests the least.
START_UP_WEIGHT = 0.2


@dataclass(frozen=True)
class Phase:
    stage: str
    working: bool  # from the moment its output folder exists, until DVC starts the next stage


@dataclass(frozen=True, order=True)
class Moment:
    phase: int
    delay: float


class Repro:
    """One `dvc repro`, in a process group of its own."""

    def __init__(self, root: Path) -> None:
        self._root, self._log = root, root.with_suffix(".log")
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "dvc", "repro"],
                cwd=root,
                env=os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
            )
        self._deadline = time.monotonic() + PATIENCE_SECONDS

    def running(self) -> bool:
        time.sleep(POLL_SECONDS)
        status = self._process.poll()
        if status or time.monotonic() > self._deadline:
            printed = self._log.read_text(errors="replace")[-3000:]
            raise SystemExit(f"`dvc repro` failed or hung in {self._root}:\n{printed}")
        return status is None

    def phase(self) -> Phase | None:
        started = re.findall(r"> python -m stages\.(\w+)", self._log.read_text(errors="replace"))
        if not started:
            return None
        return Phase(started[-1], (self._root / "outputs" / started[-1]).exists())

    def stop(self, number: int = signal.SIGKILL) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, number)
        self._process.wait()


def new_project(root: Path) -> Path:
    command = [sys.executable, "-m", "tessera", "init", str(root), "--profile", "smoke"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return root


def run_through(root: Path) -> dict[Phase, float]:
    """How long each phase took, in order."""
    repro, starts = Repro(root), dict[Phase, float]()
    try:
        while repro.running():
            if phase := repro.phase():
                starts.setdefault(phase, time.monotonic())
    finally:
        repro.stop()
    spans = pairwise([*starts.values(), time.monotonic()])
    return {phase: end - start for phase, (start, end) in zip(starts, spans, strict=True)}


def draw_moments(timeline: dict[Phase, float], count: int, chance: random.Random) -> list[Moment]:
    """One in each of `count` equal parts of the timeline, so that the early stages get theirs."""
    seconds = list(timeline.values())
    weights = [span * (1 if p.working else START_UP_WEIGHT) for p, span in timeline.items()]
    ends = list(accumulate(weights))
    phases = [bisect(ends, (part + chance.random()) / count * ends[-1]) for part in range(count)]
    return sorted(Moment(phase, chance.random() * seconds[phase]) for phase in phases)


def kill_at(root: Path, moment: Moment, phases: list[Phase], number: int) -> Phase | None:
    """Where the kill landed, or None if the pipeline finished first."""
    repro, due = Repro(root), None
    try:
        while repro.running():
            phase = repro.phase()
            if due is None and phase in phases[moment.phase :]:
                due = time.monotonic() + moment.delay
            if due is not None and time.monotonic() >= due:
                return phase
        return None
    finally:
        repro.stop(number)


def digests(root: Path) -> dict[str, str]:
    paths = files_under(root / "metrics") + files_under(root / "outputs")
    return {path.relative_to(root).as_posix(): file_digest(path) for path in paths}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--projects", type=int, default=1, help="among which the kills are dealt")
    parser.add_argument("--signal", choices=["KILL", "TERM", "INT"], default="KILL")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="keep the projects here")
    arguments = parser.parse_args()
    chance, number = random.Random(arguments.seed), signal.Signals[f"SIG{arguments.signal}"]

    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        fresh = new_project(folder / "fresh")
        timeline = run_through(shutil.copytree(fresh, folder / "unbroken"))
        reference = digests(folder / "unbroken")
        print(f"unbroken: {sum(timeline.values()):.0f} s, {len(reference)} files", flush=True)
        kills = projects = failures = 0
        while kills < arguments.kills:  # a kill that came too late is made up for
            count = -(-(arguments.kills - kills) // max(1, arguments.projects - projects))
            projects += 1
            root = shutil.copytree(fresh, folder / f"killed-{projects}")
            for moment in draw_moments(timeline, count, chance):
                if (phase := kill_at(root, moment, list(timeline), number)) is None:
                    break
                kills += 1
                doing = "working" if phase.working else "starting"
                print(f"kill {kills}: {phase.stage}, {doing}", flush=True)
            run_through(root)
            differing = sorted({name for name, _ in reference.items() ^ digests(root).items()})
            failures += bool(differing)
            print(f"{root.name}: {', '.join(differing) or 'no file'} differs", flush=True)
    print(f"{kills} kills; {projects - failures} of {projects} projects equal the unbroken run")
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
