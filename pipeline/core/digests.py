"""Digests noted beside shards as they are written, so that nobody reads terabytes a second time."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pipeline.core import files

SUFFIX = ".digest"


def note_digest(path: Path) -> None:
    """For a finished file in a workspace, while it is still in the writer's page cache."""
    note = {"version": 1, "sha256": files.file_digest(path), "size": path.stat().st_size}
    path.with_name(path.name + SUFFIX).write_text(json.dumps(note))


def noted_digests(paths: Iterable[Path], workspaces: Iterable[Path]) -> dict[Path, str]:
    """Of those `paths` that are hard links to files which are unchanged since their note."""
    known = {}
    for note_path in (path for folder in workspaces for path in folder.rglob(f"*{SUFFIX}")):
        with suppress(OSError, ValueError, KeyError):  # a note that a crash cut short
            note, status = json.loads(note_path.read_text()), note_path.with_suffix("").stat()
            if note["size"] == status.st_size and status.st_mtime <= note_path.stat().st_mtime:
                known[_inode(status)] = note["sha256"]
    return {path: digest for path in paths if (digest := known.get(_inode(path.stat())))}


def _inode(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino
