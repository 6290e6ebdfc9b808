"""The features of everything that is scored against a set: samples, yardsticks and baselines."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pipeline.config.evaluate import REAL, RECONSTRUCTIONS, SAMPLES, EvaluateParams
from pipeline.core.credentials import without_credentials
from pipeline.core.errors import TesseraError
from pipeline.data.evaluation_sets import EvaluationSet
from pipeline.data.shards import Split
from pipeline.evaluation.clip_score import CLIP, clip_cosines
from pipeline.evaluation.scored_images import ScoredImages
from pipeline.features.extraction import Vectors, extract
from pipeline.features.extractors import Extractor
from pipeline.features.streams import Chunk, source_chunks
from pipeline.models.clip.reranker import Reranker
from pipeline.overlap.nearest import OverlapSearch
from pipeline.sampling.reranking import candidate_counts
from pipeline.sampling.store import Samples
from pipeline.sources.pictures import stamp, warn_of_unreadable
from pipeline.sources.samples import open_samples


@dataclass(frozen=True)
class ModelFeatures:
    """Of one model's images for one set."""

    model: str
    vectors: Vectors
    radii: list[float]
    candidates: int | None = None
    headline: bool = True
    """False for the best of fewer than all candidates, which gets one radius and no interval."""


@dataclass(frozen=True)
class FeaturePass:
    """Takes each image once through the extractor and CLIP. Every rank makes the same calls."""

    params: EvaluateParams
    images: ScoredImages
    extractor: Extractor
    clip: Reranker
    search: OverlapSearch
    scratch: Path

    def samples(self, samples: Samples, scores: np.ndarray) -> Iterator[ModelFeatures]:
        """As the best of N for falling N. The first can also be searched for copies."""
        for count in reversed(candidate_counts(samples.candidates)):
            headline = count == samples.candidates
            radii = self.params.blur_radii if headline else self.params.blur_radii[:1]
            chunks = self.images.best_of(samples, scores, count)
            vectors = self._extract(f"{samples.name}/best of {count}", chunks, radii, headline)
            yield ModelFeatures(SAMPLES, vectors, radii, count, headline)

    def reconstructions(self, references: EvaluationSet) -> ModelFeatures:
        label, chunks = (
            f"{references.name}/{RECONSTRUCTIONS}",
            self.images.reconstructions(references),
        )
        return self._at_every_radius(RECONSTRUCTIONS, label, chunks)

    def real(self, references: EvaluationSet, pairs: Split, seed: int) -> ModelFeatures:
        """As many other real images as there are samples."""
        chunks = self.images.real(pairs, len(references.captions), seed)
        return self._at_every_radius(REAL, f"{references.name}/{REAL}", chunks)

    def baselines(self, set_name: str) -> Iterator[ModelFeatures]:
        world, size = self.search.world, self.images.dvae.shape.image_size
        for model, baseline in self.params.baselines.items():
            if baseline.set != set_name:
                continue
            key = f"evaluate.baselines.{model}.source"
            source = open_samples(baseline.source, key)
            # Vectors left by a broken run must not outlast a change to the folder.
            version = world.broadcast(stamp(source) if world.is_main else "")
            chunks = source_chunks(source, size, self.params.batch_size)
            features = self._at_every_radius(model, f"{set_name}/{model} {version}", chunks)
            if world.is_main:
                warn_of_unreadable(baseline.source, features.vectors.unreadable)
            if len(features.vectors) < 2:
                shown = without_credentials(baseline.source)
                raise TesseraError(f"{key}: {shown} has fewer than 2 readable images.")
            yield features

    def _at_every_radius(self, model: str, label: str, chunks: Iterable[Chunk]) -> ModelFeatures:
        radii = self.params.blur_radii
        return ModelFeatures(model, self._extract(label, chunks, radii), radii)

    def _extract(
        self, label: str, chunks: Iterable[Chunk], radii: list[float], searched: bool = False
    ) -> Vectors:
        functions = self.extractor.at_radii(radii) | {CLIP: clip_cosines(self.clip)}
        functions |= self.search.query_features() if searched else {}
        return extract(chunks, functions, self.scratch / "sets" / label, self.search.world, label)
