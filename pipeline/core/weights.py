"""Models at rest: a JSON description beside safetensors files. Nothing is pickled."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from pipeline.core import files
from pipeline.core.errors import TesseraError

DESCRIPTION = "model.json"
VERSION = 1
FILE_BYTES = 2 << 30


def save_model(
    folder: Path,
    kind: str,
    tensors: Iterable[tuple[str, torch.Tensor]],
    description: Mapping[str, Any],
) -> None:
    """Write tensors as they arrive, so that a model larger than memory can be saved."""
    written: list[Path] = []
    held: dict[str, torch.Tensor] = {}

    def write_held() -> None:
        written.append(folder / f"weights-{len(written):03d}.safetensors")
        with files.atomic(written[-1]) as partial:
            save_file(held, partial)
        held.clear()

    for name, tensor in tensors:
        if sum(item.nbytes for item in held.values()) >= FILE_BYTES:
            write_held()
        held[name] = tensor.detach().to("cpu", copy=True).contiguous()
    write_held()
    content = {
        "fingerprint": files.fingerprint_files(folder, written),
        "files": [path.name for path in written],
        **description,
    }
    files.write_versioned(folder / DESCRIPTION, kind, VERSION, content)


def read_description(folder: Path, kind: str) -> dict[str, Any]:
    return files.read_versioned(folder / DESCRIPTION, kind, VERSION)


def read_tensors(folder: Path, kind: str) -> Iterator[tuple[str, torch.Tensor]]:
    for name in read_description(folder, kind)["files"]:
        try:
            tensors = load_file(folder / name)
        except (SafetensorError, FileNotFoundError) as error:
            raise TesseraError(
                f"{folder / name} is missing or damaged ({error}). Restore it or make it again."
            ) from None
        yield from tensors.items()


def load_tensors(folder: Path, kind: str) -> dict[str, torch.Tensor]:
    return dict(read_tensors(folder, kind))
