"""Token shards: the codes of each image's views, and its captions, read by memory map.

A shard is a few .npy files that share a number: `codes` is uint16 (images, views, positions, k),
the k likeliest codes; `shares` is their float16 probabilities where k > 1; `captions` is a JSON
list for each image, end to end in UTF-8; `offsets` says where each begins.
"""

import json
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.core import files
from pipeline.core.arrays import write_array
from pipeline.core.digests import note_digest
from pipeline.core.errors import TesseraError

INDEX = "tokens.json"
VERSION = 1


@dataclass(frozen=True)
class TokenizedImage:
    captions: list[str]
    codes: np.ndarray
    shares: np.ndarray | None


def shard_is_written(folder: Path, number: int) -> bool:
    return _part_path(folder, number, "codes").exists()


def write_shard(
    folder: Path,
    number: int,
    captions: Sequence[list[str]],
    codes: np.ndarray,
    shares: np.ndarray | None,
) -> None:
    encoded = [json.dumps(own).encode() for own in captions]
    parts: dict[str, np.ndarray] = {
        "captions": np.frombuffer(b"".join(encoded), np.uint8),
        "offsets": np.cumsum([0, *map(len, encoded)], dtype=np.int64),
        **({} if shares is None else {"shares": shares.astype(np.float16)}),
        "codes": codes.astype(np.uint16),  # last: it marks the shard as finished
    }
    for part, array in parts.items():
        write_array(_part_path(folder, number, part), array)
        note_digest(_part_path(folder, number, part))


def write_index(root: Path, shard_sizes: Mapping[str, list[int]], **description: Any) -> None:
    files.write_versioned(root / INDEX, "tokens", VERSION, {**description, "shards": shard_sizes})


def read_index(root: Path) -> dict[str, Any]:
    """`dvae` (its fingerprint), `codes`, `grid`, and each split's shard sizes."""
    return files.read_versioned(root / INDEX, "tokens", VERSION)


class TokenSplit:
    def __init__(self, root: Path, split: str) -> None:
        self._folder = (root / split).resolve()
        self._starts = [0, *accumulate(read_index(root)["shards"][split])]
        self._written = (root / INDEX).stat().st_mtime_ns

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> TokenizedImage:
        if not 0 <= index < len(self):
            raise IndexError(index)
        number = bisect_right(self._starts, index) - 1
        parts, row = _open_shard(self._folder, number, self._written), index - self._starts[number]
        text = parts["captions"][parts["offsets"][row] : parts["offsets"][row + 1]].tobytes()
        shares = parts["shares"][row] if "shares" in parts else None
        return TokenizedImage(json.loads(text), parts["codes"][row], shares)


def _part_path(folder: Path, number: int, part: str) -> Path:
    return folder / f"{number:06d}.{part}.npy"


@lru_cache(maxsize=64)
def _open_shard(folder: Path, number: int, written: int) -> dict[str, np.ndarray]:
    """`written` keeps a rewritten folder from being served out of the cache."""
    paths = {p: _part_path(folder, number, p) for p in ("captions", "offsets", "codes", "shares")}
    return {part: _map(path) for part, path in paths.items() if part != "shares" or path.exists()}


def _map(path: Path) -> np.ndarray:
    try:
        return np.asarray(np.load(path, mmap_mode="r"))
    except (FileNotFoundError, EOFError, ValueError):
        raise TesseraError(
            f"{path} is missing or cut short. Run `dvc repro tokenize_images`."
        ) from None
