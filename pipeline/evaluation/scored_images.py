"""The images that are scored against a set: the samples, two yardsticks, and other models'."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from pipeline.core.seeds import generator
from pipeline.data.evaluation_sets import EvaluationSet
from pipeline.data.shards import Split
from pipeline.features.streams import Chunk, ImageBatch, row_chunks, split_batch
from pipeline.models.dvae.tokenizer import ImageTokenizer
from pipeline.sampling.store import Samples

Pick = tuple[Samples, int, int]
"""A set, one of its captions, and one of that caption's candidates."""


@dataclass(frozen=True)
class ScoredImages:
    dvae: ImageTokenizer
    batch_size: int

    def _chunks(self, count: int, read: Callable[[range], ImageBatch]) -> list[Chunk]:
        return row_chunks(count, read, self.batch_size)

    def decode(self, picks: Sequence[Pick]) -> ImageBatch:
        codes = torch.stack([samples.codes(row)[candidate] for samples, row, candidate in picks])
        return ImageBatch(
            self.dvae.decode(codes), [samples.captions[row] for samples, row, _ in picks]
        )

    def picked(self, picks: Sequence[Pick]) -> list[Chunk]:
        return self._chunks(len(picks), lambda rows: self.decode(picks[rows.start : rows.stop]))

    def best_of(self, samples: Samples, scores: np.ndarray, candidates: int) -> list[Chunk]:
        """For each caption, the best of the first `candidates` that were drawn."""
        best = scores[:, :candidates].argmax(1).tolist()
        return self.picked([(samples, row, candidate) for row, candidate in enumerate(best)])

    def reconstructions(self, references: EvaluationSet) -> list[Chunk]:
        def read(rows: range) -> ImageBatch:
            images = torch.from_numpy(references.pixels(rows))
            return ImageBatch(self.dvae.decode(self.dvae.encode(images)))

        return self._chunks(len(references), read)

    def real(self, pairs: Split, count: int, seed: int) -> list[Chunk]:
        chosen = generator(seed, "real").choice(len(pairs), min(count, len(pairs)), replace=False)
        size = self.dvae.shape.image_size
        return self._chunks(len(chosen), lambda rows: split_batch(pairs, chosen[rows], size))
