"""Write a project's trained parts as one folder that needs nothing else."""

import shutil
from pathlib import Path

from pipeline.api.card import model_card
from pipeline.api.folder import INDEX, STAGES, VERSION, content_digest, project_model
from pipeline.core import files
from pipeline.core.errors import TesseraError
from pipeline.core.weights import read_description
from pipeline.data.bpe import Bpe
from pipeline.sampling.fingerprints import check_parts

CARD = "README.md"
STAGING = ".export" + files.PARTIAL_SUFFIX
ENTRIES = (INDEX, CARD, *STAGES)


def _check_target(target: Path, root: Path) -> None:
    """Only an earlier export is replaced. Hidden entries, such as .git, do not count."""
    if target.resolve().is_relative_to((root / "outputs").resolve()):
        raise TesseraError(f"{target} is inside outputs/, which DVC rewrites. Name another folder.")
    if not target.exists() or (target / INDEX).is_file():
        return
    if not target.is_dir() or any(not path.name.startswith(".") for path in target.iterdir()):
        raise TesseraError(
            f"{target} exists and is not an earlier export. Name a new or an empty folder."
        )


def export_model(root: Path, target: Path) -> dict[str, str]:
    """Returns each part's fingerprint. The same outputs always give the same bytes."""
    model = project_model(root)
    check_parts(model.parts)
    _check_target(target, root)
    fingerprints = {
        part: Bpe.load(folder).fingerprint
        if part == "bpe"
        else read_description(folder, part)["fingerprint"]
        for part, folder in model.parts.items()
    }
    card = model_card(root, model.parts, fingerprints)
    staging = target / STAGING
    shutil.rmtree(staging, ignore_errors=True)
    try:
        for part, folder in model.parts.items():
            # Without the modes: DVC's cache may have made the originals read-only.
            shutil.copytree(folder, staging / part, copy_function=shutil.copyfile)
        digests = {
            path.relative_to(staging).as_posix(): content_digest(path)
            for path in files.files_under(staging)
        }
        defaults = model.defaults.model_dump()
        index = {"fingerprints": fingerprints, "defaults": defaults, "files": digests}
        files.write_versioned(staging / INDEX, "model", VERSION, index)
        (staging / CARD).write_text(card, encoding="utf-8", errors="replace")
        # The index goes first: if this is cut short, loading says so and exporting again mends it.
        for name in ENTRIES:
            if (target / name).is_dir():
                shutil.rmtree(target / name)
            (staging / name).replace(target / name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return fingerprints
