"""With `timeout_minutes: 0.1`, run `filter_pairs` on two ranks of which one has all the work.

The job must finish. Then a rank is suspended, a machine is frozen and a rank hangs, and each must
be named. Last, DVC is killed before it records the finished stage, which must keep its shards.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
from PIL import Image
from ruamel.yaml import YAML

from benchmarks.slurm_cluster import command, wait_until
from pipeline.config.load import overlay, read_yaml

SMALL_IMAGES, LARGE_IMAGES = 60, 120
TWO_MACHINES = """sh -c '"$@" & "$@"; wait' sh"""
HANG = "    if stage.world.rank == 1:\n        __import__('time').sleep(9999)\n"


def write_source(folder: Path) -> None:
    folder.mkdir()
    rng = np.random.default_rng(0)
    for number in range(SMALL_IMAGES + LARGE_IMAGES):
        path, first_large = folder / f"{number}.png", folder / f"{SMALL_IMAGES}.png"
        path.with_suffix(".txt").write_text("a picture of coloured noise on a wall")
        if number > SMALL_IMAGES:
            os.link(first_large, path)
        else:
            side = 4000 if path == first_large else 64
            Image.fromarray(rng.integers(0, 256, (side, side, 3), np.uint8)).save(path)


def edit(root: Path, **changes: object) -> None:
    YAML().dump(overlay(read_yaml(root / "params.yaml"), changes), root / "params.yaml")


@contextmanager
def running(root: Path, *words: str) -> Iterator[subprocess.Popen[bytes]]:
    words = words or (sys.executable, "-m", "stages.filter_pairs")
    with (
        (root / "job.log").open("w") as log,
        subprocess.Popen(words, cwd=root, stdout=log, stderr=log) as job,
    ):
        try:
            yield job
        finally:
            with suppress(psutil.Error):
                for process in [*psutil.Process(job.pid).children(recursive=True), job]:
                    process.kill()


def printed(root: Path, pattern: str) -> str:
    wait_until(lambda: re.search(pattern, (root / "job.log").read_text()), pattern)
    return re.findall(f".*{pattern}.*", (root / "job.log").read_text())[0]


def find_rank(root: Path, job: subprocess.Popen[bytes], rank: int) -> psutil.Process:
    printed(root, "runs on")
    descendants = psutil.Process(job.pid).children(recursive=True)
    return next(process for process in descendants if process.environ().get("RANK") == str(rank))


def slow_rank(root: Path) -> None:
    output = root / "outputs/filter_pairs"
    with running(root, "dvc", "repro", "filter_pairs") as dvc:
        printed(root, "filter_pairs runs on")
        started = time.monotonic()
        while not (output / "manifest.json").exists():
            assert dvc.poll() is None, (root / "job.log").read_text()
            time.sleep(0.02)
    print(f"one rank worked alone: finished after {time.monotonic() - started:.0f} s")
    assert "\n  filter_pairs:\n" not in (root / "dvc.lock").read_text(), "the kill came too late"
    (shard,) = root.glob("checkpoints/filter_pairs/*/*/train.tar")
    written, manifest = shard.stat().st_mtime_ns, (output / "manifest.json").read_bytes()
    command("dvc", "repro", "filter_pairs", "--no-commit", cwd=root)
    assert next(output.glob("train/*.tar")).stat().st_mtime_ns == written
    assert (output / "manifest.json").read_bytes() == manifest
    command("dvc", "repro", "train_bpe", cwd=root)
    assert not shard.exists()
    print("DVC killed before recording: the shard was reused, and removed by the next stage")


def suspended_rank(root: Path) -> None:
    with running(root) as job:
        find_rank(root, job, 1).send_signal(signal.SIGSTOP)
        print("suspended:", printed(root, "error: rank 1 "))


def hung_rank(root: Path) -> None:
    stage, start = root / "stages/filter_pairs.py", "def main(stage: Stage) -> None:\n"
    stage.write_text(stage.read_text().replace(start, start + HANG))
    with running(root):
        print("hung:", printed(root, "rank 1 on .* hangs at stages/filter_pairs.py"))


def frozen_machines(root: Path) -> None:
    """Each in turn, since one of them also holds the store through which they talk."""
    os.environ["MASTER_ADDR"] = "127.0.0.1"
    edit(root, distributed={"launcher": TWO_MACHINES})
    for holds_store in (True, False):
        with running(root) as job:
            for number in range(2):
                rank = find_rank(root, job, number)
                torchrun = psutil.Process(rank.ppid())
                if holds_store == any(c.status == "LISTEN" for c in torchrun.net_connections()):
                    torchrun.suspend()
                    rank.suspend()
                    print("frozen machine:", printed(root, f"error: rank {number} .*not answered"))
                    break


def main() -> None:
    cases = {f.__name__: f for f in (slow_rank, suspended_rank, hung_rank, frozen_machines)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    chosen = parser.parse_args().cases
    with tempfile.TemporaryDirectory() as folder:
        root, source = Path(folder, "project"), Path(folder, "source")
        write_source(source)
        command(sys.executable, "-m", "tessera", "init", root, "--profile", "smoke")
        edit(
            root,
            data={"source": str(source)},
            filter_pairs={"shard_size": 1000, "max_images": None, "hold_out": []},
            distributed={"machines": 2, "timeout_minutes": 0.1},
        )
        command("dvc", "repro", "locate_sources", cwd=root)
        for name in chosen:
            cases[name](root)


if __name__ == "__main__":
    main()
