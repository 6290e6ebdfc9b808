"""Write checkpoints from the first machine's ranks, in the background.

Every machine holds the same state, so one is enough. Training waits only for a copy to host memory.
The writers need no collective: each leaves a receipt, and the last to finish seals the folder.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch

from pipeline.core import files
from pipeline.core.world import World

CHECKPOINT_FILE = "checkpoint.json"
VERSION = 1
FILE_BYTES = 1 << 30  # a file is built in memory


class _Part(NamedTuple):
    values: torch.Tensor
    offsets: list[int]  # of these values within the whole tensor


class CheckpointWriter:
    """Every rank makes the same calls. One checkpoint is written at a time."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._writing: Future[None] | None = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """After a failure the other ranks may be gone, so this one only finishes its own part."""
        self._finish_own_part()
        if failure is None:
            self._world.barrier()

    def save(
        self,
        folder: Path,
        tensors: Mapping[str, torch.Tensor],
        scalars: Mapping[str, Any],
        afterwards: Callable[[], None] = lambda: None,
    ) -> None:
        """Returns once the state is copied. One rank calls `afterwards` when `folder` is whole."""
        self.wait()
        if self._world.is_main:
            for unfinished in folder.parent.glob(f"step-*{files.PARTIAL_SUFFIX}"):
                shutil.rmtree(unfinished)
            _partial(folder).mkdir(parents=True)
        names = self._own_names(tensors)
        if self._world.rank < self._world.ranks_per_machine:
            parts = {name: _copy_to_host(tensors[name]) for name in names}
            text = json.dumps(scalars if self._world.is_main else None, allow_nan=False)
            thread = ThreadPoolExecutor(1)
            self._writing = thread.submit(self._write, folder, parts, text, afterwards)
            thread.shutdown(wait=False)

    def raise_failure(self) -> None:
        """Report a full disk now, and not at the next checkpoint."""
        if self._writing is not None and self._writing.done():
            self._finish_own_part()

    def wait(self) -> None:
        self._finish_own_part()
        self._world.barrier()

    def _finish_own_part(self) -> None:
        writing, self._writing = self._writing, None
        if writing is not None:
            writing.result()

    def _own_names(self, tensors: Mapping[str, torch.Tensor]) -> list[str]:
        """A rank writes its part of each sharded tensor, and whole ones that the first lacks."""
        whole = {name for name, tensor in tensors.items() if not _is_sharded(tensor)}
        of_first = self._world.broadcast(whole)
        return [name for name in tensors if self._world.is_main or name not in of_first]

    def _write(
        self,
        folder: Path,
        parts: dict[str, _Part],
        scalars: str,
        afterwards: Callable[[], None],
    ) -> None:
        partial, rank = _partial(folder), self._world.rank
        checksums = {}
        for number, group in enumerate(_file_groups(parts)):
            name = f"rank-{rank:03d}-{number:03d}.safetensors"
            checksums[name] = _write_file(partial / name, group)
        receipts = [
            partial / f"receipt-{other}.json" for other in range(self._world.ranks_per_machine)
        ]
        files.write_json(receipts[rank], {"checksums": checksums, "scalars": scalars})
        if _seal(partial, receipts):
            partial.rename(folder)
            afterwards()


def _partial(folder: Path) -> Path:
    return folder.with_name(folder.name + files.PARTIAL_SUFFIX)


def _is_sharded(tensor: torch.Tensor) -> bool:
    return hasattr(tensor, "to_local")


def _copy_to_host(tensor: Any) -> _Part:
    offsets = [0] * tensor.ndim
    if _is_sharded(tensor):
        offsets = list(tensor.__create_chunk_list__()[0].offsets)
        tensor = tensor.to_local()
    return _Part(tensor.detach().to("cpu", copy=True).contiguous(), offsets)


def _file_groups(parts: dict[str, _Part]) -> Iterator[dict[str, _Part]]:
    """Empties `parts`, so that memory is freed as the files are written."""
    group: dict[str, _Part] = {}
    size = 0
    for name in list(parts):
        part = parts.pop(name)
        if part.values.numel() or not any(part.offsets):  # a rank may have no rows of a tensor
            group[name] = part
            size += part.values.nbytes
        if group and (size >= FILE_BYTES or not parts):
            yield group
            group, size = {}, 0


def _write_file(path: Path, parts: Mapping[str, _Part]) -> str:
    """In the layout of torch.distributed.checkpoint's HuggingFaceStorageWriter."""
    places = {name: {"saved_offsets": part.offsets} for name, part in parts.items()}
    content = safetensors.torch.save(
        {name: part.values for name, part in parts.items()},
        {"DCP_SHARDING_INFO": json.dumps(places)},
    )
    path.write_bytes(content)
    files.flush_to_disk(path)
    return hashlib.sha256(content).hexdigest()


def _seal(partial: Path, receipts: list[Path]) -> bool:
    """True on the one rank that finds every receipt and is first to take the first."""
    try:
        written = [json.loads(receipt.read_bytes()) for receipt in receipts]
        receipts[0].unlink()
    except FileNotFoundError:
        return False
    for receipt in receipts[1:]:
        receipt.unlink()
    checksums = {name: value for part in written for name, value in part["checksums"].items()}
    content = {"checksums": checksums, "scalars": json.loads(written[0]["scalars"])}
    sealed = {"checksum": files.fingerprint(content), **content}
    files.write_versioned(partial / CHECKPOINT_FILE, "checkpoint", VERSION, sealed)
    return True
