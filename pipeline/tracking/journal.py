"""Runs as plain files under mlflow/journal/, written first and sent to MLflow afterwards.

A stage therefore never imports MLflow or waits for a server, and loses nothing when one is down.
"""

import json
import os
import time
import uuid
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pipeline.core import files
from pipeline.core.credentials import without_credentials
from pipeline.core.errors import TesseraError
from pipeline.tracking.processes import Owner, identify, is_alive

VERSION = 1
PIPELINE = "pipeline"
RUNNING, FINISHED, FAILED, KILLED = "RUNNING", "FINISHED", "FAILED", "KILLED"
SILENCE_OF_THE_DEAD_SECONDS = 600
TEXT_FILES = (".yaml", ".yml", ".json", ".txt", ".log")


def store_folder(root: Path) -> Path:
    """`dvc exp run --temp` and `--queue` work in a copy; DVC_ROOT names the project itself."""
    return Path(os.environ.get("DVC_ROOT") or root).resolve() / "mlflow"


def destination() -> str:
    """Stands for the tracking URI, which may hold a password. Empty for the project's own store."""
    uri = os.environ.get("MLFLOW_TRACKING_URI")
    return files.fingerprint(uri) if uri else ""


def now() -> int:
    return time.time_ns() // 1_000_000


@dataclass
class Header:
    """All of a run but its curves and files."""

    name: str
    params: dict[str, Any]
    tags: dict[str, str] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)
    status: str = RUNNING
    started: int = field(default_factory=now)
    ended: int | None = None
    owner: Owner = field(default_factory=identify)
    destination: str = field(default_factory=destination)
    # A digest of the params, code and inputs: runs with equal keys do the same work.
    key: str = ""
    # Of a stage: its pipeline run, and its output's fingerprint.
    parent: str | None = None
    output: str | None = None
    # Of a pipeline: the run that made each stage's results, and whether it got all it asked for.
    links: dict[str, str | None] = field(default_factory=dict)
    complete: bool = False


@dataclass
class JournalRun:
    folder: Path
    header: Header

    @property
    def id(self) -> str:
        return f"{self.folder.parent.name}/{self.folder.name}"

    @property
    def events_file(self) -> Path:
        return self.folder / "events.jsonl"

    def save(self) -> None:
        content = without_credentials(asdict(self.header))
        files.write_versioned(self.folder / "run.json", "run", VERSION, content)

    def reopen(self, owner: Owner) -> None:
        self.header.status, self.header.ended, self.header.owner = RUNNING, None, owner
        self.header.destination = destination()
        self.beat()

    def close(self, status: str) -> None:
        self.header.status, self.header.ended = status, now()
        self.save()

    def beat(self) -> None:
        self.events_file.touch()

    def last_sign_of_life(self) -> float:
        return max(
            path.stat().st_mtime for path in (self.folder, self.events_file) if path.exists()
        )

    def status(self) -> str:
        """What the header says, unless it says running and its owner has died."""
        if self.header.status != RUNNING:
            return self.header.status
        alive = is_alive(self.header.owner)
        if alive is None:
            alive = time.time() - self.last_sign_of_life() < SILENCE_OF_THE_DEAD_SECONDS
        return RUNNING if alive else KILLED

    def append(self, **event: Any) -> None:
        # The leading newline ends whatever a kill or a full disk left half written.
        with self.events_file.open("ab", buffering=0) as file:
            file.write(f"\n{json.dumps({'time': now(), **event})}\n".encode())

    def attach(self, name: str, content: bytes) -> None:
        if name.endswith(TEXT_FILES):
            text = without_credentials(content.decode(errors="surrogateescape"))
            content = text.encode(errors="surrogateescape")
        with files.atomic(self.folder / "files" / name) as partial:
            partial.write_bytes(content)
        self.append(file=name)

    def events(self, offset: int = 0) -> Iterator[tuple[dict[str, Any], int]]:
        """The whole events after a byte offset, each with the offset that follows it."""
        if not self.events_file.exists():
            return
        with self.events_file.open("rb") as file:
            file.seek(offset)
            for line in file:
                if not line.endswith(b"\n"):
                    return
                offset += len(line)
                try:
                    event = json.loads(line)
                except ValueError:
                    continue
                yield event, offset


class Journal:
    def __init__(self, root: Path) -> None:
        self.folder = store_folder(root) / "journal"

    def create(self, kind: str, header: Header) -> JournalRun:
        record = JournalRun(self.folder / kind / f"{header.started}-{uuid.uuid4().hex[:8]}", header)
        record.save()
        return record

    def find(self, record_id: str) -> JournalRun | None:
        folder = self.folder / record_id
        try:
            content = files.read_versioned(folder / "run.json", "run", VERSION)
            del content["format"], content["version"]
            return JournalRun(folder, Header(**content))
        except (TesseraError, TypeError):
            return None

    def records(self, kind: str = "*") -> Iterator[JournalRun]:
        """Newest first."""
        for folder in sorted(self.folder.glob(f"{kind}/*/"), key=lambda p: p.name, reverse=True):
            if record := self.find(f"{folder.parent.name}/{folder.name}"):
                yield record
