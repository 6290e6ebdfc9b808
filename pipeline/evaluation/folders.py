"""The same protocol for any images, outside the pipeline: the work of `tessera score`."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from pipeline.config.find_overlap import FindOverlapParams
from pipeline.core.errors import TesseraError
from pipeline.core.seeds import generator
from pipeline.core.world import World
from pipeline.data.augment import centre_crop
from pipeline.evaluation import scores
from pipeline.evaluation.clip_score import CLIP
from pipeline.evaluation.scores import FEATURES, GIVEN, ImageMetrics, Reference, scores_of
from pipeline.features import frechet
from pipeline.features.extraction import FeatureFunction, Vectors, extract
from pipeline.features.extractors import Extractor, blur_key
from pipeline.features.streams import source_chunks
from pipeline.overlap.calibration import Calibration, calibrate, planted_rows
from pipeline.overlap.listing import MatchedPair, MatchList, shown_ranks
from pipeline.overlap.nearest import Embedder, Matches, OverlapSearch, index_features
from pipeline.sources.base import Item
from pipeline.sources.pictures import decoded, warn_of_unreadable

BATCH_SIZE = 64
SEARCH_SIDE = 128  # images are searched, planted and shown at this size
SHORT_SIDE = "short_side"
ALIKE_SIZES = 1.25


@dataclass(frozen=True)
class ImageSet:
    """Any source of images, as the user named it. `items` can be gone through again."""

    name: str
    items: Iterable[Item]
    world: World = World()

    def vectors(
        self,
        functions: Mapping[str, FeatureFunction],
        scratch: Path,
        size: int | None,
        quick: bool = False,
    ) -> Vectors:
        """`quick` decodes straight to `size`, which is exact enough for a search."""
        chunks = source_chunks(self.items, size, BATCH_SIZE, size if quick else None)
        return extract(chunks, functions, scratch, self.world, f"reading {self.name}")

    def require(self, vectors: Vectors, fewest: int = 2) -> Vectors:
        warn_of_unreadable(self.name, vectors.unreadable)
        if len(vectors) < fewest:
            raise TesseraError(
                f"{self.name} has {len(vectors)} readable images, and needs {fewest} or more. "
                "Check the path."
            )
        return vectors

    def sample(self, count: int, seed: int) -> Iterator[Image.Image]:
        total = sum(1 for _ in self.items)
        chosen = set(generator(seed, "sample").choice(total, min(count, total), False).tolist())
        items = (item for number, item in enumerate(self.items) if number in chosen)
        found = False
        for picture in decoded(items, [], SEARCH_SIDE):
            found = True
            yield picture.image
        if not found:
            raise TesseraError(f"{self.name} has no readable images. Check the path.")

    def images(self, vectors: Vectors, rows: Iterable[int]) -> dict[int, Image.Image]:
        """Those behind some rows of `vectors`, read again."""
        rows = list(rows)
        names = vectors.names(rows)
        wanted = set(names)
        items = (item for item in self.items if item.name in wanted)
        found = {picture.name: picture.image for picture in decoded(items, [], SEARCH_SIDE)}
        return {row: found[name] for row, name in zip(rows, names, strict=True)}


class Overlap:
    """A calibrated search among a source's images."""

    def __init__(
        self,
        train: ImageSet,
        embedder: Embedder,
        params: FindOverlapParams,
        seed: int,
        scratch: Path,
    ) -> None:
        self.train, self._scratch = train, scratch
        functions = index_features(embedder, params.aligned)
        index = train.require(train.vectors(functions, scratch / "index", SEARCH_SIDE, True), 1)
        self.searcher = OverlapSearch(embedder, index, params.aligned, params.search, train.world)
        originals = train.images(index, planted_rows(len(index), params.planted_copies, seed))
        self.calibration: Calibration = calibrate(
            self.searcher, originals.__getitem__, params, SEARCH_SIDE, seed, scratch
        )

    def search(self, folder: ImageSet, label: str) -> tuple[Vectors, Matches]:
        functions = self.searcher.query_features()
        queries = folder.vectors(functions, self._scratch / label, SEARCH_SIDE, True)
        return queries, self.searcher.nearest(queries)

    def section(self, folder: ImageSet, queries: Vectors, matches: Matches) -> MatchList:
        """For the page of pairs."""
        flagged, index = len(matches.flagged(self.calibration.threshold)), self.searcher.index
        ranks = shown_ranks(len(queries), flagged)
        rows = np.argsort(-matches.closeness, kind="stable")[ranks]
        nearest, square = matches.rows[rows], partial(centre_crop, size=SEARCH_SIDE)
        own, others = folder.images(queries, rows), self.train.images(index, nearest)
        names = zip(queries.names(rows), index.names(nearest), strict=True)
        pairs = [
            MatchedPair(
                rank, matches.closeness[row], named, (square(own[row]), square(others[other]))
            )
            for rank, row, other, named in zip(ranks, rows, nearest, names, strict=True)
        ]
        return MatchList(folder.name, len(queries), flagged, pairs)


@dataclass(frozen=True)
class Scoring:
    extractor: Extractor
    metrics: ImageMetrics
    radii: list[float]

    def figures(
        self, generated: Vectors, reference: Vectors | Path, overlap: list[int] | None
    ) -> dict[str, Any]:
        """Each figure keyed by radius. `reference` may be a file of statistics."""
        names = (name for score in scores_of(FEATURES) for name in score.titles if name != GIVEN)
        by_radius: dict[str, Any] = dict.fromkeys(names)
        for radius in self.radii:
            features = generated.all(blur_key(radius))
            if isinstance(reference, Path):
                given = frechet.read_statistics(reference, self.metrics.device)
                frechet.check_dimensions(reference, given, self.extractor.name, features.shape[1])
                against = Reference({"fid": given})
            else:
                against = self.metrics.reference(reference.all(blur_key(radius)), overlap)
            for name, value in self.metrics.score(features, against).items():
                by_radius[name] = (by_radius.get(name) or {}) | {f"{radius:g}": value}
        references = None if isinstance(reference, Path) else len(reference)
        warnings = scores.size_warnings("FID", len(generated), references, features.shape[1])
        if overlap is not None and references is not None:
            warnings += scores.overlap_warnings("overlap", len(overlap), references)
        counts = {"generated": len(generated), "reference": references}
        about = {"features": self.extractor.name, "images": counts}
        return about | by_radius | {"warnings": warnings}

    def clip_score(self, generated: Vectors) -> dict[str, Any]:
        return self.metrics.score(generated.all(CLIP), Reference({}), CLIP)

    def save_statistics(self, generated: Vectors, path: Path) -> None:
        features = generated.all(blur_key(self.radii[0]))
        frechet.write_statistics(path, frechet.fit(features, self.metrics.device))


def describe(overlap: Overlap, searched: Mapping[str, tuple[Vectors, Matches]]) -> dict[str, Any]:
    """The calibration, and for each search the names of the images that it flags."""
    threshold = overlap.calibration.threshold
    flagged = {key: own.names(found.flagged(threshold)) for key, (own, found) in searched.items()}
    return flagged | asdict(overlap.calibration)


def size_feature() -> dict[str, FeatureFunction]:
    return {SHORT_SIDE: lambda batch: torch.full((len(batch.images),), min(batch.images.shape[2:]))}


def scale_warnings(generated: Vectors, reference: Vectors) -> list[str]:
    """Resizing shifts FID, and a blur in pixels means less to a larger image."""
    own, real = (int(np.median(vectors.all(SHORT_SIDE))) for vectors in (generated, reference))
    if max(own, real) <= ALIKE_SIZES * min(own, real):
        return []
    return [
        f"the generated images are about {own} pixels across and the reference images {real}, "
        f"which shifts every figure. `--size {min(own, real)}` treats both alike."
    ]
