"""The scores of section 3.1. Whatever computes, stores or shows one reads the list `SCORES`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from pipeline.core.devices import float64_device
from pipeline.core.seeds import generator
from pipeline.evaluation.clip_score import CLIP
from pipeline.features.extraction import Vectors
from pipeline.features.extractors import Network, blur_key
from pipeline.features.frechet import Gaussian, fit, frechet_distance, write_statistics

Figures = dict[str, Any]
OfRows = Callable[[np.ndarray], float]  # a figure of some rows, which may repeat
FEATURES, GIVEN = "features", "fid_given_statistics"
KID_BLOCK = 1000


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
    resamples: int = 0  # for the intervals

    def reference(self, features: np.ndarray, overlap: Sequence[int] | None = None) -> Reference:
        """FID rises as a set shrinks, so a random removal stands beside that of the overlap."""
        whole = fit(features, self.device)
        gaussians: dict[str, Gaussian | None] = {"fid": whole}
        if overlap is not None:
            at_random = generator(self.seed, "removal").permutation(len(features))[: len(overlap)]
            for name, removed in ("without_overlap", overlap), ("random_removal", at_random):
                left = np.setdiff1d(np.arange(len(features)), removed)
                rest = fit(features, self.device, left) if 2 <= len(left) < len(features) else None
                gaussians[f"fid_{name}"] = whole if len(left) == len(features) else rest
        return Reference(gaussians, features)

    def write_statistics(self, path: Path, vectors: Vectors) -> None:
        """Of the sharp images, in pytorch-fid's format."""
        write_statistics(path, fit(vectors.all(blur_key(0)), self.device))

    def score(self, values: np.ndarray, reference: Reference, reads: str = FEATURES) -> Figures:
        """The figures of every score that reads such values."""
        figures: Figures = {}
        for score in scores_of(reads):
            found = score.function(values, reference, self)
            named = found if isinstance(found, dict) else {score.name: found}
            figures |= {name: None if x is None else float(x) for name, x in named.items()}
        return figures

    def interval(self, name: str, estimate: float, of: OfRows, count: int, floor: float) -> Figures:
        """The middle 95% of the resamples, moved onto the estimate: repeats bias FID and IS."""
        if self.resamples < 2:
            return {}
        rng = generator(self.seed, "bootstrap")
        values = np.array([of(rng.integers(count, size=count)) for _ in range(self.resamples)])
        low, high = np.quantile(values - np.median(values), [0.025, 0.975]) + estimate
        return {f"{name}_low": max(float(low), floor), f"{name}_high": float(high)}


@dataclass(frozen=True)
class Score:
    """`function` gives a number, None where there is none, or several figures by name."""

    name: str
    title: str
    better: Literal["lower", "higher"]
    meaning: str
    function: Callable[[np.ndarray, Reference, ImageMetrics], Figures | float | None]
    reads: str = FEATURES  # at each blur radius; or CLIP, each image's cosine to its caption
    by_candidates: bool = True  # whether it is also shown for the best of 1, 2, 4 and so on
    variants: Mapping[str, str] = field(default_factory=dict)  # further figures, with their titles

    @property
    def titles(self) -> dict[str, str]:
        return {self.name: self.title, **self.variants}


def _fid(features: np.ndarray, reference: Reference, metrics: ImageMetrics) -> Figures:
    sample, whole = fit(features, metrics.device), reference.gaussians["fid"]
    assert whole is not None
    found: Figures = {n: g and frechet_distance(sample, g) for n, g in reference.gaussians.items()}

    def distance(rows: np.ndarray) -> float:
        return frechet_distance(fit(features, metrics.device, rows), whole)

    return found | metrics.interval("fid", found["fid"], distance, len(features), 0)


def inception_score(logits: torch.Tensor, splits: int) -> tuple[float, float]:
    """The mean and standard deviation over consecutive splits, each of two images or more."""
    scores = []
    for part in logits.tensor_split(max(1, min(splits, len(logits) // 2))):
        chances = part.to(float64_device(part.device)).double().softmax(1)
        entropy_of_mean = torch.special.entr(chances.mean(0)).sum()
        mean_entropy = torch.special.entr(chances).sum(1).mean()
        scores.append(float((entropy_of_mean - mean_entropy).exp()))
    return float(np.mean(scores)), float(np.std(scores))


def _is(features: np.ndarray, reference: Reference, metrics: ImageMetrics) -> Figures:
    """The Inception Score of Salimans and others (2016), for any classifier's logits."""
    if metrics.classifier is None:
        return {"is": None, "is_std": None}
    with torch.no_grad():
        logits = metrics.classifier(torch.from_numpy(features).to(metrics.device))

    def score(rows: np.ndarray) -> tuple[float, float]:
        return inception_score(logits[torch.from_numpy(rows)], metrics.splits)

    # Shuffled: a folder sorted by class would give each split a few classes only.
    mean, std = score(generator(metrics.seed, "splits").permutation(len(logits)))
    interval = metrics.interval("is", mean, lambda rows: score(rows)[0], len(logits), 1)
    return {"is": mean, "is_std": std, **interval}


def _mean_kernel(first: torch.Tensor, second: torch.Tensor) -> float:
    kernel = (first @ second.T / first.shape[1] + 1) ** 3
    if first is second:
        return float(kernel.sum() - kernel.trace()) / (len(first) * (len(first) - 1))
    return float(kernel.mean())


def _kid(features: np.ndarray, reference: Reference, metrics: ImageMetrics) -> Figures:
    """Bińkowski and others (2018): the mean over disjoint random blocks, and its standard error."""
    if reference.features is None:
        return {"kid": None, "kid_error": None}
    sides, rng = (features, reference.features), generator(metrics.seed, "kid")
    blocks = min(-(-max(map(len, sides)) // KID_BLOCK), min(map(len, sides)) // 2)
    device, estimates = float64_device(metrics.device), []
    for rows in zip(*(np.array_split(rng.permutation(len(s)), blocks) for s in sides), strict=True):
        parts = (side[own[:KID_BLOCK]] for side, own in zip(sides, rows, strict=True))
        x, y = (torch.from_numpy(part).to(device, torch.float64) for part in parts)
        estimates.append(_mean_kernel(x, x) + _mean_kernel(y, y) - 2 * _mean_kernel(x, y))
    error = float(np.std(estimates, ddof=1) / blocks**0.5) if blocks > 1 else None
    return {"kid": float(np.mean(estimates)), "kid_error": error}


def _clip_score(cosines: np.ndarray, reference: Reference, metrics: ImageMetrics) -> Figures | None:
    """The mean of 100 max(cosine, 0) over the images that have a caption."""
    scores = 100 * cosines[~np.isnan(cosines)].astype(np.float64).clip(min=0)
    if not len(scores):
        return None
    mean = float(scores.mean())
    interval = metrics.interval("clip_score", mean, lambda r: scores[r].mean(), len(scores), 0)
    return {"clip_score": mean, **interval}


FIDS = {
    "fid_without_overlap": "FID without overlap",
    "fid_random_removal": "FID, random removal",
    GIVEN: "FID to the given statistics",
}
SCORES = [
    Score("fid", "FID", "lower", "how far the images lie from real ones", _fid, variants=FIDS),
    Score("is", "IS", "higher", "how distinct and varied a classifier finds the images", _is),
    Score("kid", "KID", "lower", "as FID, but unbiased on few images", _kid, by_candidates=False),
    Score("clip_score", "CLIP score", "higher", "how well images fit captions", _clip_score, CLIP),
]


def scores_of(reads: str) -> list[Score]:
    return [score for score in SCORES if score.reads == reads]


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
