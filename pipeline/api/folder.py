"""Where a trained model's four parts lie: in an exported folder, or in a project's outputs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.api.settings import Settings, parse_settings
from pipeline.config.load import load_params
from pipeline.config.sample import Drawing
from pipeline.core import files
from pipeline.core.errors import TesseraError

INDEX = "tessera.json"
VERSION = 1
STAGES = {
    "dvae": "train_dvae",
    "bpe": "train_bpe",
    "prior": "train_prior",
    "reranker": "train_clip",
}


@dataclass(frozen=True)
class ModelFolders:
    parts: dict[str, Path]
    defaults: Settings


def find_model(path: Path) -> ModelFolders:
    if (path / INDEX).is_file():
        return exported_model(path)
    if (path / "params.yaml").is_file():
        return project_model(path)
    raise TesseraError(
        f"{path.resolve()} is neither a folder written by `tessera export` (it has no {INDEX}) "
        "nor a project (it has no params.yaml). Name one of the two as the model."
    )


def project_model(root: Path) -> ModelFolders:
    params = load_params(root / "params.yaml")
    for stage in STAGES.values():
        if not (root / "outputs" / stage / "manifest.json").is_file():
            raise TesseraError(
                f"{root / 'outputs' / stage} is missing or unfinished. "
                "Run `dvc repro`, or `dvc pull` if it was trained elsewhere."
            )
    drawing = params.sample.model_dump(include=set(Drawing.model_fields))
    return ModelFolders(
        {part: root / "outputs" / stage / "model" for part, stage in STAGES.items()},
        Settings(**drawing, seed=params.seed, keep=params.rerank.keep),
    )


def read_index(folder: Path) -> dict[str, Any]:
    index = files.read_versioned(folder / INDEX, "model", VERSION)
    if not all(isinstance(index.get(key), dict) for key in ("defaults", "files", "fingerprints")):
        raise TesseraError(f"{folder / INDEX} is damaged. Copy or export the model again.")
    return index


def exported_model(folder: Path) -> ModelFolders:
    """A folder that has travelled must still hold what was exported."""
    index = read_index(folder)
    for name, wanted in index["files"].items():
        found = content_digest(folder / name) if (folder / name).is_file() else None
        if found != wanted:
            state = f"has fingerprint {found}, not {wanted}" if found else "is missing"
            raise TesseraError(f"{folder / name} {state}. Copy or export the model again.")
    return ModelFolders({part: folder / part for part in STAGES}, parse_settings(index["defaults"]))


def content_digest(path: Path) -> str:
    """Of a JSON file's meaning and not its bytes, whose line ends git may change."""
    if path.suffix == ".json":
        return files.fingerprint(files.read_json(path))
    return files.file_digest(path)[:16]
