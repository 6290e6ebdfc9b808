"""Find the model that a `start_from` param names, and check that it fits."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pipeline.core.checkpoint import CHECKPOINT_FILE
from pipeline.core.errors import TesseraError
from pipeline.core.weights import DESCRIPTION


def locate_model(given: str, kind: str) -> Path:
    """Accepts an exported model, another project, a stage's output, or the model's own folder."""
    root = Path(given).expanduser()
    for folder in (root / kind, root / f"outputs/train_{kind}/model", root / "model", root):
        if (folder / DESCRIPTION).is_file() or (
            kind == "prior" and (folder / CHECKPOINT_FILE).is_file()
        ):
            return folder
    raise TesseraError(
        f"train_{kind}.start_from: there is no {kind} in {given}. Name a folder written by "
        f"`tessera export`, or a copy of outputs/train_{kind}/model."
    )


def check_same_shape(kind: str, found: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    different = [
        f"{key} is {found[key]} there and {value} here"
        for key, value in wanted.items()
        if found[key] != value
    ]
    if different:
        raise TesseraError(
            f"train_{kind}.start_from names a model of another shape: {'; '.join(different)}. "
            "Change params.yaml to match it."
        )
