"""Find the files that params name when a stage runs in a copy of the project.

`dvc exp run --temp` and `--queue` copy only what git tracks. DVC_ROOT names the project itself.
"""

import os
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

Model = TypeVar("Model", bound=BaseModel)

PATH_KEYS = ("start_from", "weights", "statistics", "pretrained")


def anchor_paths(params: Model) -> Model:
    """With each relative path that only the project itself has made absolute."""
    if not os.environ.get("DVC_ROOT"):
        return params
    of_clip = "model" in type(params).model_fields
    changes = {key: _anchored(key, value, of_clip) for key, value in params}
    return params.model_copy(update=changes)


def _anchored(key: str, value: Any, of_clip: bool) -> Any:
    if isinstance(value, BaseModel):
        return anchor_paths(value)
    if isinstance(value, dict):
        return {name: _anchored(key, each, of_clip) for name, each in value.items()}
    if key not in PATH_KEYS or not isinstance(value, str):
        return value
    # CLIP's weights are a tag, a file or TAG:FILE, and a folder may well be named like a tag.
    is_clip = of_clip and key == "pretrained"
    tag, colon, path = value.rpartition(":") if is_clip else ("", "", value)
    there = Path(os.environ["DVC_ROOT"], path)
    is_there = there.is_file() if is_clip else there.exists()
    return f"{tag}{colon}{there}" if is_there and not _has_content(Path(path)) else value


def _has_content(path: Path) -> bool:
    """A copy has the folder of untracked weights if git tracks a note or a `.gitignore` in it."""
    if not path.is_dir():
        return path.exists()
    original = Path(os.environ["DVC_ROOT"], path)
    return all((path / file.relative_to(original)).exists() for file in original.rglob("*"))
