"""Name the rank that holds up a job, without ever timing out one that works.

A collective's timeout cannot tell a peer that is busy from one that is dead. So the collectives
wait without limit, and a thread of each machine's torchrun watches its ranks, and exchanges what
it sees with the other machines through torchrun's store.
"""

import json
import os
import socket
import sys
import threading
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple

import psutil

from pipeline.core.errors import warn
from pipeline.runner.heartbeat import Pulse

# A rank that sleeps, as on a slow server, looks like one that hangs: it gets at least this long.
LEAST_IDLE_SECONDS = 600
EXIT_SECONDS = 10
NAMED = 4


class Beat(NamedTuple):
    """What one machine says of its ranks."""

    number: int = 0
    host: str = ""
    working: bool = True
    suspended: Sequence[int] = ()
    idle: Sequence[tuple[int, str]] = ()  # ranks that do not wait for others, and their places


class Diagnosis:
    """Counts rounds and reads no clock, so a job that was suspended as a whole is not at fault."""

    def __init__(self, timeout: float, interval: float, ranks_per_machine: int) -> None:
        self._timeout, self._interval, self._per_machine = timeout, interval, ranks_per_machine
        self._rounds: Counter[tuple[str, int]] = Counter()
        self._numbers: dict[int, int] = {}

    def fault(self, beats: Sequence[Beat]) -> str | None:
        """Given each machine's latest beat, once a round."""
        silent = [m for m, beat in enumerate(beats) if self._numbers.get(m) == beat.number]
        self._numbers = {machine: beat.number for machine, beat in enumerate(beats)}
        hosts = {rank: beat.host for beat in beats for rank in beat.suspended}
        troubles = [("silent", m) for m in silent] + [("suspended", rank) for rank in hosts]
        if not troubles and not any(beat.working for beat in beats):
            troubles = [("idle", 0)]
        self._rounds = Counter({trouble: self._rounds[trouble] + 1 for trouble in troubles})
        for (kind, number), rounds in self._rounds.items():
            seconds = rounds * self._interval
            if seconds < self._timeout:
                continue
            lasted = f"for {seconds:.0f} s (distributed.timeout_minutes)"
            if kind == "suspended":
                return f"rank {number} on {hosts[number]} has been suspended {lasted}."
            if kind == "silent" and len(silent) == len(beats) - 1 > 1:
                return f"the first machine, through which all talk, has not answered {lasted}."
            if kind == "silent":
                return f"{self._ranks_of(number, beats[number].host)} not answered {lasted}."
            stall = f"no rank has worked {lasted}. {_idle_ranks(beats)}"
            if seconds >= LEAST_IDLE_SECONDS:
                return stall
            if seconds - self._interval < self._timeout:
                warn(f"{stall} The job ends if this lasts {LEAST_IDLE_SECONDS} s.")
        return None

    def _ranks_of(self, machine: int, host: str) -> str:
        first, place = machine * self._per_machine, f" on {host}" if host else ""
        if self._per_machine == 1:
            return f"rank {first}{place} has"
        return f"ranks {first} to {first + self._per_machine - 1}{place} have"


def _idle_ranks(beats: Sequence[Beat]) -> str:
    """Those at the rarest places first, since ranks that wait for a GPU stand at the same one."""
    idle = [(rank, beat.host, place) for beat in beats for rank, place in beat.idle]
    if not idle:
        return "Each waits for the others, so the network may be down."
    crowd = Counter(place for _, _, place in idle)
    idle.sort(key=lambda entry: crowd[entry[2]])
    named = [f"rank {rank} on {host} hangs at {place}" for rank, host, place in idle[:NAMED]]
    return f"It seems that {', '.join(named)}{' and more' if len(idle) > NAMED else ''}."


def local_ranks() -> dict[int, psutil.Process]:
    """The ranks that this process has started, and that still run."""
    ranks = {}
    for child in psutil.Process().children():
        with suppress(psutil.Error, KeyError):
            if (environment := child.environ()).get("TORCHELASTIC_RUN_ID"):
                ranks[int(environment["RANK"])] = child
    return ranks


class Watchdog(threading.Thread):
    """On finding a fault it sets `fault`, and kills this machine's ranks."""

    def __init__(self, ranks: int, timeout: float, folder: Path) -> None:
        super().__init__(daemon=True)
        self.fault: str | None = None
        self.finished = threading.Event()
        self._ranks, self._timeout, self._folder = ranks, timeout, folder
        self._interval = min(10, max(0.1, timeout / 6))

    def run(self) -> None:
        while len(ranks := local_ranks()) < self._ranks:
            if self.finished.wait(self._interval):
                return
        pulses = [Pulse(process, rank, self._folder) for rank, process in ranks.items()]
        with suppress(psutil.Error):  # a rank has ended, which torchrun sees for itself
            fault = self._watch(pulses)
            if fault and local_ranks():
                self._end_job(fault)

    def _end_job(self, fault: str) -> None:
        self.fault = fault
        for process in local_ranks().values():
            with suppress(psutil.Error):
                process.kill()
        if not self.finished.wait(EXIT_SECONDS):  # torchrun itself waits for a frozen machine
            print(f"error: {fault}", file=sys.stderr, flush=True)
            os._exit(1)

    def _watch(self, pulses: Sequence[Pulse]) -> str | None:
        diagnosis, count = Diagnosis(self._timeout, self._interval, self._ranks), 0
        board = _Board(pulses[0].process.environ())
        while not self.finished.wait(self._interval):
            count += 1
            if fault := diagnosis.fault(board.exchange(self._beat(count, pulses))):
                return fault
        return None

    def _beat(self, count: int, pulses: Sequence[Pulse]) -> Beat:
        pulses = [pulse for pulse in pulses if pulse.process.is_running()]
        worked = [pulse.has_worked(self._interval) for pulse in pulses]
        suspended = [pulse.rank for pulse in pulses if pulse.is_suspended()]
        idle = [(p.rank, p.position.place) for p in pulses if not p.position.waiting]
        return Beat(
            count, socket.gethostname(), any(worked), suspended, [] if any(worked) else idle
        )


class _Board:
    """Every machine's latest beat, in the store at which the ranks met.

    A call to a frozen store never returns, whatever its timeout, so a thread makes the calls.
    """

    def __init__(self, environment: dict[str, str]) -> None:
        self._own = int(environment["GROUP_RANK"])
        self._beats = [Beat()] * int(environment["GROUP_WORLD_SIZE"])
        self._outgoing: SimpleQueue[Beat] = SimpleQueue()
        if len(self._beats) > 1:
            address = environment["MASTER_ADDR"], int(environment["MASTER_PORT"])
            threading.Thread(target=self._relay, args=address, daemon=True).start()

    def exchange(self, own: Beat) -> list[Beat]:
        """The others' beats are those that the thread fetched last."""
        if len(self._beats) > 1:
            self._outgoing.put(own)
        return [own if machine == self._own else beat for machine, beat in enumerate(self._beats)]

    def _relay(self, host: str, port: int) -> None:
        from torch.distributed import DistError, TCPStore

        keys = [f"heartbeat/{machine}" for machine in range(len(self._beats))]
        with suppress(DistError):  # then all the others fall silent
            store = TCPStore(host, port)
            for key in keys:  # reading would wait for a machine that has yet to write
                store.compare_set(key, "", json.dumps(Beat()))
            while True:
                store.set(keys[self._own], json.dumps(self._outgoing.get()))
                self._beats = [Beat(*json.loads(value)) for value in store.multi_get(keys)]
