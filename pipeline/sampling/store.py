"""Samples at rest, a folder for each set of captions: their codes in shards, and their scores."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch

from pipeline.core import files
from pipeline.core.arrays import read_array, write_array
from pipeline.core.digests import note_digest

SETS = "sets.json"
SAMPLES = "samples.json"
RANKING = "ranking.json"
VERSION = 1


@dataclass(frozen=True)
class SetLayout:
    """Shard k holds the candidates of captions k * captions_per_shard and on."""

    captions: list[str]
    candidates: int
    captions_per_shard: int
    dvae: str

    @property
    def shards(self) -> int:
        return -(-len(self.captions) // self.captions_per_shard)

    def rows(self, shard: int) -> slice:
        return slice(shard * self.captions_per_shard, (shard + 1) * self.captions_per_shard)

    def save(self, folder: Path) -> None:
        files.write_versioned(folder / SAMPLES, "samples", VERSION, asdict(self))


def shard_path(root: Path, set_name: str, shard: int) -> Path:
    return root / set_name / f"codes-{shard:05d}.npy"


def write_codes(path: Path, codes: torch.Tensor, codebook_size: int) -> None:
    write_array(path, codes.numpy().astype(np.min_scalar_type(codebook_size - 1)))
    note_digest(path)


def write_set_names(root: Path, names: Sequence[str]) -> None:
    files.write_versioned(root / SETS, "sample-sets", VERSION, {"sets": list(names)})


def sampled_sets(root: Path) -> list[str]:
    return list(files.read_versioned(root / SETS, "sample-sets", VERSION)["sets"])


class Samples:
    """One set in the output of `sample`. Codes are read when asked for."""

    def __init__(self, root: Path, set_name: str) -> None:
        content = files.read_versioned(root / set_name / SAMPLES, "samples", VERSION)
        self.layout = SetLayout(**{key: content[key] for key in SetLayout.__dataclass_fields__})
        self.captions, self.candidates = self.layout.captions, self.layout.candidates
        self._root, self.name = root, set_name

    def shard(self, shard: int) -> torch.Tensor:
        """Codes of shape (captions, candidates, grid, grid)."""
        stored = read_array(shard_path(self._root, self.name, shard))
        return torch.from_numpy(np.array(stored, dtype=np.int64))

    def codes(self, caption: int) -> torch.Tensor:
        """Codes of shape (candidates, grid, grid), in the order they were drawn."""
        shard, row = divmod(range(len(self.captions))[caption], self.layout.captions_per_shard)
        stored = read_array(shard_path(self._root, self.name, shard))
        return torch.from_numpy(np.array(stored[row], dtype=np.int64))


def best_first(scores: np.ndarray, keep: int) -> np.ndarray:
    """Indices of the `keep` highest scores along the last axis. The earlier one wins a tie."""
    return np.argsort(-scores, axis=-1, kind="stable")[..., :keep]


def write_ranking(root: Path, set_name: str, scores: np.ndarray, keep: int, reranker: str) -> None:
    folder = root / set_name
    write_array(folder / "scores.npy", scores.astype(np.float32))
    write_array(folder / "best.npy", best_first(scores, keep).astype(np.int32))
    files.write_versioned(folder / RANKING, "ranking", VERSION, {"reranker": reranker})


def read_scores(root: Path, set_name: str) -> np.ndarray:
    """From the output of `rerank`: float32 of shape (captions, candidates)."""
    files.read_versioned(root / set_name / RANKING, "ranking", VERSION)
    return np.array(read_array(root / set_name / "scores.npy"))
