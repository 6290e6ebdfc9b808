"""Folders that outlive DVC's deletion of outputs, named for everything that shaped their content.

Work is resumed only from the folder of the same params, data and code; any other is left alone.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pipeline.core.errors import TesseraError
from pipeline.core.files import fingerprint, read_versioned, write_versioned

IDENTITY_FILE = "identity.json"
VERSION = 1


def workspace_path(parent: Path, identity: Mapping[str, Any]) -> Path:
    return parent / fingerprint(identity)


def create_workspace(parent: Path, identity: Mapping[str, Any]) -> None:
    folder = workspace_path(parent, identity)
    if (folder / IDENTITY_FILE).exists():
        return
    others = [(_differences(path, identity), path) for path in parent.glob(f"*/{IDENTITY_FILE}")]
    if others:
        changed, nearest = min(others, key=lambda other: (len(other[0]), other[1]))
        named = ", ".join(changed[:5]) + (" and more" if len(changed) > 5 else "")
        print(f"Starting afresh in {folder}. {nearest.parent} has another {named}, and is kept.")
    write_versioned(folder / IDENTITY_FILE, "workspace", VERSION, {"identity": identity})


def _differences(path: Path, identity: Mapping[str, Any]) -> list[str]:
    try:
        other = read_versioned(path, "workspace", VERSION)["identity"]
    except TesseraError:
        return [IDENTITY_FILE]
    return sorted(key for key in {*other, *identity} if other.get(key) != identity.get(key))
