"""Keep a finished stage's shards until DVC has recorded the stage.

DVC hashes an output after its stage has ended, which takes hours for terabytes. Stopped meanwhile,
it deletes the output and runs the stage again. So the next stage removes the scratch folder.
"""

import re
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from pipeline.core import files
from pipeline.core.errors import TesseraError
from pipeline.runner.workspace import IDENTITY_FILE
from pipeline.tracking.processes import under_dvc

FINISHED = "finished.json"
VERSION = 1


def release_scratch(folder: Path, root: Path, stage: str) -> None:
    if under_dvc():
        content = {"lock_entry": _lock_entry(root, stage)}
        files.write_versioned(folder / FINISHED, "scratch", VERSION, content)
    else:
        shutil.rmtree(folder, ignore_errors=True)


def remove_recorded_scratch(root: Path, dependencies: Collection[str]) -> None:
    """A stage is recorded once its entry in dvc.lock is new, or DVC runs one that needs it."""
    for marker in root.glob(f"checkpoints/*/*/{FINISHED}"):
        stage = marker.parent.parent.name
        with suppress(TesseraError):
            before = files.read_versioned(marker, "scratch", VERSION)["lock_entry"]
            needed = under_dvc() and f"outputs/{stage}" in dependencies
            if needed or _lock_entry(root, stage) not in (before, None):
                # The folder loses its identity first, so that half of it is never resumed.
                (marker.parent / IDENTITY_FILE).unlink(missing_ok=True)
                shutil.rmtree(marker.parent, ignore_errors=True)


def _lock_entry(root: Path, stage: str) -> str | None:
    """A digest of the stage's lines. Parsing the whole file would slow every stage's start."""
    lock = root / "dvc.lock"
    text = lock.read_text(encoding="utf-8") if lock.exists() else ""
    entry = re.search(rf"^  {re.escape(stage)}:\n(?:   .*\n|\n)*", text, re.MULTILINE)
    return entry and files.fingerprint(entry[0])
