"""Score the samples, the yardsticks and the baselines on every evaluation set (section 3.1)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.config.evaluate import REAL, RECONSTRUCTIONS, SAMPLES, Baseline, EvaluateParams
from pipeline.config.prepare_evaluation import HELD_OUT
from pipeline.core.errors import TesseraError
from pipeline.core.progress import progress
from pipeline.core.seeds import generator
from pipeline.data.evaluation_sets import EvaluationSet, set_names
from pipeline.data.shards import Split
from pipeline.evaluation import results
from pipeline.evaluation.clip_score import CLIP, clip_cosines, clip_name, load_clip
from pipeline.evaluation.gallery import make_gallery
from pipeline.evaluation.overlap_sets import load_search, read_overlap
from pipeline.evaluation.references import read_references, stage_extractor
from pipeline.evaluation.scored_images import ScoredImages
from pipeline.evaluation.scores import ImageMetrics, announce, overlap_warnings, size_warnings
from pipeline.features import frechet
from pipeline.features.extraction import Vectors, extract
from pipeline.features.extractors import blur_key
from pipeline.features.streams import Chunk, source_chunks
from pipeline.models.clip.store import load_reranker
from pipeline.models.dvae.store import load_dvae
from pipeline.runner.stage import Stage
from pipeline.sampling.fingerprints import check_dvae
from pipeline.sampling.reranking import candidate_counts
from pipeline.sampling.store import Samples, read_scores
from pipeline.sources.pictures import open_images, stamp, warn_of_unreadable


@dataclass(frozen=True)
class Entry:
    """One model's images for a set. Those of the sweep over N are scored at one radius."""

    model: str
    vectors: Vectors
    radii: list[float]
    candidates: int | None = None


class Evaluation:
    def __init__(self, params: EvaluateParams, stage: Stage) -> None:
        self.params, self.stage, self.world = params, stage, stage.world
        self.seed, device = stage.params.seed, stage.world.device
        self.extractor = stage_extractor(params, stage)
        self.protocol = ImageMetrics(self.extractor.classifier, params.splits, self.seed, device)
        self.dvae_folder = stage.input("train_dvae") / "model"
        self.contenders = ScoredImages(load_dvae(self.dvae_folder, device), params.batch_size)
        self.judge = (
            load_clip(params.clip, "evaluate.clip").to(device)
            if params.clip
            else load_reranker(stage.input("train_clip") / "model", device)
        )
        self.finder = load_search(stage.input("find_overlap"), stage.world)
        self.overlap = read_overlap(stage.input("find_overlap"))
        self.scratch = stage.scratch(weights=self.extractor.digest)

    def run(self) -> None:
        stage, folder = self.stage, self.stage.input("prepare_evaluation")
        references = {name: EvaluationSet(folder, name) for name in set_names(folder)}
        summary: dict[str, Any] = {
            "features": self.extractor.name,
            "clip": clip_name(self.params.clip),
            "radii": self.params.blur_radii,
            "candidates": Samples(stage.input("sample"), HELD_OUT).candidates,
            "threshold": self.overlap["threshold"],
            "sets": {},
            "warnings": [],
            "rows": [],
        }
        for images in references.values():
            self._evaluate_set(images, summary)
        gallery = make_gallery(references, self.contenders, self.finder, self.scratch, stage)
        if self.world.is_main:
            announce(summary["warnings"])
            results.write_results(stage.output, summary | {"gallery": gallery})
        stage.write_metrics(results.metrics_of(summary))
        stage.write_table("blur", results.blur_rows(summary, HELD_OUT, SAMPLES))
        stage.write_table("candidates", results.candidate_rows(summary, HELD_OUT))

    def _evaluate_set(self, images: EvaluationSet, summary: dict[str, Any]) -> None:
        name, radii, world = images.name, self.params.blur_radii, self.world
        reference = read_references(self.stage.input("reference_features"), name, self.extractor)
        entries = list(self._entries(images))
        rows = [
            row
            for radius in progress(radii[world.rank :: world.size], f"scoring {name}")
            for row in self._score(name, reference, entries, radius)
        ]
        gathered = (row for part in world.gather(rows) for row in part)
        summary["rows"] += sorted(gathered, key=lambda row: row["radius"])
        copies = self.finder.nearest(entries[0].vectors).flagged(self.overlap["threshold"])
        captions, overlap = len(images.captions), len(self.overlap["flagged"][name])
        summary["sets"][name] = {
            "captions": captions,
            "references": len(images),
            "overlap": overlap,
            "copies": len(copies),
        }
        dimensions = reference.take(blur_key(radii[0]), np.arange(1)).shape[1]
        fewest = min(len(entry.vectors) for entry in entries)
        summary["warnings"] += size_warnings(name, fewest, len(images), dimensions)
        summary["warnings"] += overlap_warnings(name, overlap, len(images))

    def _entries(self, images: EvaluationSet) -> Iterator[Entry]:
        """The samples, as the best of all their candidates, come first."""
        name, params, stage, contenders = images.name, self.params, self.stage, self.contenders
        samples = Samples(stage.input("sample"), name)
        check_dvae(f"the set {stage.input('sample') / name}", samples.layout.dvae, self.dvae_folder)
        scores = read_scores(stage.input("rerank"), name)
        for size in reversed(candidate_counts(samples.candidates)):
            final = size == samples.candidates
            radii = params.blur_radii if final else params.blur_radii[:1]
            shards = contenders.best_of(samples, scores, size)
            vectors = self._extract(f"{name}/best of {size}", shards, radii, searched=final)
            yield Entry(SAMPLES, vectors, radii, size)
        yardsticks = {RECONSTRUCTIONS: contenders.reconstructions(images)}
        if name == HELD_OUT:
            validation = Split(stage.input("filter_pairs"), "val")
            yardsticks[REAL] = contenders.real(validation, len(samples.captions), self.seed)
        radii = params.blur_radii
        for model, shards in yardsticks.items():
            yield Entry(model, self._extract(f"{name}/{model}", shards, radii), radii)
        for model, baseline in params.baselines.items():
            if baseline.set == name:
                yield Entry(model, self._baseline(model, baseline), radii)

    def _baseline(self, model: str, baseline: Baseline) -> Vectors:
        key, size = f"evaluate.baselines.{model}.source", self.contenders.dvae.shape.image_size
        source = open_images(baseline.source, key)
        # Shards left by a broken run must not outlast a change to the folder.
        version = self.world.gather(stamp(source) if self.world.is_main else "")[0]
        shards = source_chunks(source, size, self.params.batch_size)
        label = f"{baseline.set}/{model} {version}"
        vectors = self._extract(label, shards, self.params.blur_radii)
        if self.world.is_main:
            warn_of_unreadable(baseline.source, vectors.unreadable)
        if len(vectors) < 2:
            raise TesseraError(f"{key}: {baseline.source} has fewer than 2 readable images.")
        return vectors

    def _extract(
        self, label: str, shards: Iterable[Chunk], radii: list[float], searched: bool = False
    ) -> Vectors:
        functions = self.extractor.at_radii(radii) | {CLIP: clip_cosines(self.judge)}
        functions |= self.finder.query_features() if searched else {}
        return extract(shards, functions, self.scratch / "sets" / label, self.world, label)

    def _score(
        self, name: str, vectors: Vectors, entries: list[Entry], radius: float
    ) -> Iterator[results.Row]:
        protocol, key, device = self.protocol, blur_key(radius), self.world.device
        real = vectors.all(key)
        reference = protocol.reference(real, self.overlap["flagged"][name])
        if radius == 0 and name in self.params.statistics:
            path = Path(self.params.statistics[name]).expanduser()
            given = frechet.read_statistics(path, device)
            frechet.check_dimensions(path, given, self.extractor.name, real.shape[1])
            reference.gaussians["fid_given_statistics"] = given
        first = radius == self.params.blur_radii[0]

        def row(model: str, candidates: int | None, count: int) -> results.Row:
            about = {"set": name, "model": model, "features": self.extractor.name}
            return about | {"radius": radius, "candidates": candidates, "images": count}

        for entry in entries:
            if radius in entry.radii:
                swept = entry.model == SAMPLES and entry is not entries[0]
                resamples = self.params.bootstrap if first and not swept else 0
                features = entry.vectors.all(key)
                figures = protocol.score(features, reference, resamples)
                if first:
                    figures |= protocol.clip_score(entry.vectors.all(CLIP), resamples)
                yield row(entry.model, entry.candidates, len(features)) | figures
        if name != HELD_OUT and len(real) >= 4:  # it has no other images of its kind
            one, other = np.array_split(generator(self.seed, "halves").permutation(len(real)), 2)
            figures = protocol.score(real[one], protocol.reference(real[other]))
            yield row(REAL, None, len(one)) | figures
        if radius == 0:
            for model, features in ("reference", real), (SAMPLES, entries[0].vectors.all(key)):
                path = self.stage.output / name / f"{model}.npz"
                frechet.write_statistics(path, frechet.fit(features, device))
