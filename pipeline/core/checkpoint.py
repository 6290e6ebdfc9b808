"""Checkpoints of every trainer: safetensors files that torch.distributed.checkpoint reads.

A checkpoint is a folder with checksums, renamed into place once complete. Its tensors load on any
mesh. checkpoint_writer.py writes them.
"""

import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from pipeline.core import files
from pipeline.core.checkpoint_writer import CHECKPOINT_FILE as CHECKPOINT_FILE
from pipeline.core.checkpoint_writer import VERSION, CheckpointWriter
from pipeline.core.errors import TesseraError, warn
from pipeline.core.world import World

OPTIONAL = "optional."  # the prefix of state that only means something on the mesh that saved it


def checkpoint_path(workspace: Path, step: int) -> Path:
    return workspace / f"step-{step:09d}"


def saved_steps(workspace: Path) -> list[int]:
    return sorted(int(path.name[5:]) for path in workspace.glob("step-" + "[0-9]" * 9))


def save_checkpoint(
    folder: Path, tensors: Mapping[str, torch.Tensor], scalars: Mapping[str, Any], world: World
) -> None:
    """Save and wait. Every rank calls it."""
    writer = CheckpointWriter(world)
    writer.save(folder, tensors, scalars)
    writer.wait()


def read_scalars(folder: Path) -> dict[str, Any]:
    return dict(files.read_versioned(folder / CHECKPOINT_FILE, "checkpoint", VERSION)["scalars"])


def read_checksum(folder: Path) -> str:
    return str(files.read_versioned(folder / CHECKPOINT_FILE, "checkpoint", VERSION)["checksum"])


def load_checkpoint(folder: Path, tensors: Mapping[str, torch.Tensor], world: World) -> None:
    """Fill `tensors` in place. They may be any subset of those saved, sharded in any way."""
    import torch.distributed.checkpoint as dcp

    with _first_failure(), torch.no_grad():
        reader = dcp.HuggingFaceStorageReader(str(folder))
        saved = reader.read_metadata().state_dict_metadata
        wanted = {n: t for n, t in tensors.items() if n in saved or not n.startswith(OPTIONAL)}
        dcp.load(wanted, storage_reader=reader, no_dist=True)  # each rank plans its own reads
    world.barrier()


def find_damage(folder: Path, world: World) -> str | None:
    """Every rank checks a share of the files, and all get the same answer."""
    try:
        record = files.read_json(folder / CHECKPOINT_FILE)
        content = {key: record[key] for key in ("checksums", "scalars")}
        intact = record["checksum"] == files.fingerprint(content)
    except (TesseraError, KeyError, TypeError):
        intact = False
    if not intact:
        return f"{CHECKPOINT_FILE} is missing or altered"
    found = _checksums(folder, list(content["checksums"]), world)
    wrong = [name for name, checksum in content["checksums"].items() if found[name] != checksum]
    return f"{wrong[0]} is missing or fails its checksum" if wrong else None


def newest_sound_step(workspace: Path, at_most: int, world: World) -> int | None:
    """Damaged checkpoints are set aside under another name, not deleted."""
    for step in reversed(world.broadcast(saved_steps(workspace))):
        if step > at_most:
            continue
        folder = checkpoint_path(workspace, step)
        damage = find_damage(folder, world)
        if damage is None:
            return step
        world.barrier()
        if world.is_main:
            aside = set_aside(folder, "damaged")
            warn(f"{folder} is damaged ({damage}). Moved to {aside.name}; using the one before.")
    return None


def set_aside(folder: Path, reason: str) -> Path:
    """Rename a checkpoint, so that no run resumes from it and none deletes it."""
    earlier = len(list(folder.parent.glob(f"{folder.name}.{reason}-*")))
    return folder.rename(folder.with_name(f"{folder.name}.{reason}-{earlier + 1}"))


def delete(folder: Path) -> None:
    """Renamed first, so that a crash leaves no half-deleted checkpoint."""
    shutil.rmtree(folder.rename(folder.with_name(folder.name + files.PARTIAL_SUFFIX)))


def _checksums(folder: Path, names: list[str], world: World) -> dict[str, str | None]:
    paths = [folder / names[index] for index in world.share(len(names))]
    own = {path.name: files.file_digest(path) if path.is_file() else None for path in paths}
    return {name: checksum for part in world.gather(own) for name, checksum in part.items()}


@contextmanager
def _first_failure() -> Iterator[None]:
    """Raise what really went wrong, such as a full disk, out of the library's wrapper."""
    from torch.distributed.checkpoint.api import CheckpointException

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "torch.distributed is (disabled|unavailable)")
            yield
    except CheckpointException as error:
        raise next(iter(error.failures.values()))[0] from None
