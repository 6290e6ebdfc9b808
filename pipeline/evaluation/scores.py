"""Every figure of section 3.1 for one set of features against one reference."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from pipeline.core.seeds import generator
from pipeline.evaluation.inception_score import inception_score
from pipeline.evaluation.kernel_distance import kernel_distance
from pipeline.features.extractors import Network
from pipeline.features.frechet import Gaussian, fit, frechet_distance

Figures = dict[str, Any]


@dataclass(frozen=True)
class Reference:
    """`gaussians` are keyed by the name of the distance to each. Statistics have no `features`."""

    gaussians: dict[str, Gaussian | None]
    features: np.ndarray | None = None


@dataclass(frozen=True)
class ImageMetrics:
    classifier: Network | None
    splits: int
    seed: int
    device: torch.device

    def reference(self, features: np.ndarray, overlap: Sequence[int] | None = None) -> Reference:
        """FID rises as a set shrinks, so a random removal stands beside that of the overlap."""
        whole = fit(features, self.device)
        gaussians: dict[str, Gaussian | None] = {"fid": whole}
        if overlap is not None:
            at_random = generator(self.seed, "removal").permutation(len(features))[: len(overlap)]
            for name, removed in ("without_overlap", overlap), ("random_removal", at_random):
                left = np.setdiff1d(np.arange(len(features)), removed)
                gaussians[f"fid_{name}"] = (
                    whole
                    if len(left) == len(features)
                    else (fit(features, self.device, left) if len(left) >= 2 else None)
                )
        return Reference(gaussians, features)

    def score(self, features: np.ndarray, reference: Reference, resamples: int = 0) -> Figures:
        sample = fit(features, self.device)
        figures: Figures = {
            name: gaussian and frechet_distance(sample, gaussian)
            for name, gaussian in reference.gaussians.items()
        }
        whole, count = reference.gaussians["fid"], len(features)
        assert whole is not None

        def distance(rows: np.ndarray) -> float:
            return frechet_distance(fit(features, self.device, rows), whole)

        figures |= self._interval("fid", figures["fid"], distance, count, resamples, lowest=0)
        figures |= self._inception_score(features, resamples)
        figures["kid"] = figures["kid_error"] = None
        if reference.features is not None:
            figures["kid"], figures["kid_error"] = kernel_distance(
                features, reference.features, generator(self.seed, "kid"), self.device
            )
        return figures

    def _inception_score(self, features: np.ndarray, resamples: int) -> Figures:
        if self.classifier is None:
            return {"is": None, "is_std": None}
        with torch.no_grad():
            logits = self.classifier(torch.from_numpy(features).to(self.device))

        def score(rows: np.ndarray) -> tuple[float, float]:
            return inception_score(logits[torch.from_numpy(rows)], self.splits)

        # Shuffled: a folder sorted by class would give each split a few classes only.
        mean, std = score(generator(self.seed, "splits").permutation(len(logits)))
        interval = self._interval("is", mean, lambda r: score(r)[0], len(logits), resamples, 1)
        return {"is": mean, "is_std": std, **interval}

    def clip_score(self, cosines: np.ndarray, resamples: int = 0) -> Figures:
        """The mean of 100 max(cosine, 0) over the images that have a caption."""
        scores = 100 * cosines[~np.isnan(cosines)].astype(np.float64).clip(min=0)
        if not len(scores):
            return {"clip_score": None}
        mean = float(scores.mean())
        return {"clip_score": mean} | self._interval(
            "clip_score", mean, lambda rows: float(scores[rows].mean()), len(scores), resamples, 0
        )

    def _interval(
        self,
        name: str,
        estimate: float,
        statistic: Callable[[np.ndarray], float],
        count: int,
        resamples: int,
        lowest: float,
    ) -> Figures:
        """The middle 95% of the resamples, moved onto the estimate: repeats bias FID and IS."""
        if resamples < 2:
            return {}
        rng = generator(self.seed, "bootstrap")
        values = np.array([statistic(rng.integers(count, size=count)) for _ in range(resamples)])
        low, high = np.quantile(values - np.median(values), [0.025, 0.975]) + estimate
        return {f"{name}_low": max(float(low), lowest), f"{name}_high": float(high)}


def size_warnings(name: str, images: int, references: int | None, dimensions: int) -> list[str]:
    fewest = min(images, references or images)
    if fewest > dimensions:
        return []
    return [
        f"{name}: {fewest} images are too few for {dimensions} features. FID is biased upwards: "
        "compare it only at equal counts, or use KID."
    ]


def overlap_warnings(name: str, flagged: int, references: int) -> list[str]:
    if references - flagged >= 2:
        return []
    return [
        f"{name}: {flagged} of the {references} reference images match a training image, which "
        "leaves too few for an FID without them."
    ]
