"""Whether a rank is at work, as torchrun's process on its machine can tell from outside.

Each rank only says where its main thread stands. All else is read from the operating system, so a
rank in a long call that holds Python's lock is not mistaken for a dead one.
"""

import json
import os
import sys
import threading
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

FOLDER_VARIABLE = "TESSERA_HEARTBEATS"
POSITION_SECONDS = 0.5
# A second's use beyond what logging and gloo's polling cost a rank that only waits.
BUSY_CPU_SHARE, BUSY_BYTES = 0.05, 100_000


class Position(NamedTuple):
    stack: int = 0  # a digest of the main thread's calls
    place: str = "its start"
    waiting: bool = False  # for other ranks
    on_gpu: bool = False


def is_watched() -> bool:
    return FOLDER_VARIABLE in os.environ


def report_position() -> None:
    """In a rank: keep its file up to date from now on."""
    path = Path(os.environ[FOLDER_VARIABLE], os.environ["RANK"])

    def report() -> None:
        while threading.main_thread().is_alive():
            with suppress(OSError, KeyError):
                path.with_suffix(".new").write_text(json.dumps(_position()))
                path.with_suffix(".new").replace(path)
            time.sleep(POSITION_SECONDS)

    threading.Thread(target=report, daemon=True).start()


def _position() -> Position:
    frame = sys._current_frames()[threading.main_thread().ident or 0]
    calls = [(Path(f.f_code.co_filename), line) for f, line in traceback.walk_stack(frame)]
    project = Path(__file__).parents[2]
    own = (
        f"{path.relative_to(project)}:{line}"
        for path, line in calls
        if path.is_relative_to(project) and "site-packages" not in path.parts
    )
    cuda = sys.modules.get("torch.cuda")
    return Position(
        hash(tuple(calls)),
        next(own, "its exit"),
        waiting=calls[0][0].name == "distributed_c10d.py",
        on_gpu=bool(getattr(cuda, "is_initialized", bool)()),
    )


class Pulse:
    """One rank, seen from torchrun's process."""

    def __init__(self, process: psutil.Process, rank: int, folder: Path) -> None:
        self.process, self.rank, self.position = process, rank, Position()
        self._file = folder / str(rank)
        self._used: dict[int, tuple[float, int]] = {}

    def is_suspended(self) -> bool:
        return self.process.status() in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)

    def has_worked(self, seconds: float) -> bool:
        """Since the last call, `seconds` ago: has it moved on, computed, read or written?"""
        before, used_before = self.position, self._used
        with suppress(OSError):
            self.position = Position(*json.loads(self._file.read_text()))
        self._used = {}
        for process in [self.process, *self.process.children(recursive=True)]:
            with suppress(psutil.Error):
                self._used[process.pid] = _usage(process)
        cpu = moved_bytes = 0.0
        for pid, now in self._used.items():
            earlier = used_before.get(pid, (0.0, 0))
            # A process that waits for its GPU spins, so there its own time proves nothing.
            if not (self.position.on_gpu and pid == self.process.pid):
                cpu += now[0] - earlier[0]
            moved_bytes += now[1] - earlier[1]
        busy = cpu > BUSY_CPU_SHARE * seconds or moved_bytes > BUSY_BYTES * seconds
        return busy or self.position.stack != before.stack


def _usage(process: psutil.Process) -> tuple[float, int]:
    times, moved_bytes = process.cpu_times(), 0
    if sys.platform == "linux":
        with suppress(psutil.AccessDenied, NotImplementedError, AttributeError):
            counters = process.io_counters()
            moved_bytes = counters.read_chars + counters.write_chars
    return times.user + times.system, moved_bytes
