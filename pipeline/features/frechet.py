"""The Fréchet distance between Gaussians fitted to features, in float64 throughout."""

import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from pipeline.core import files
from pipeline.core.devices import float64_device
from pipeline.core.errors import TesseraError

BATCH = 2048
EPSILON = torch.finfo(torch.float64).eps
ROUNDING = 1e-7  # of the total variance: a smaller distance is the arithmetic's own


@dataclass
class Gaussian:
    mean: torch.Tensor
    covariance: torch.Tensor
    deviations: torch.Tensor | None = None
    """The scaled, centred features themselves, kept when they are fewer than their dimensions."""

    @cached_property
    def factor(self) -> torch.Tensor:
        """F such that F.T @ F is the covariance, with no more rows than it needs."""
        if self.deviations is not None:
            return self.deviations
        lower, failed = torch.linalg.cholesky_ex(self.covariance)
        if not failed:
            return lower.T
        values, vectors = torch.linalg.eigh(self.covariance)
        real = values > 10 * EPSILON * values.abs().max()
        return (vectors[:, real] * values[real].sqrt()).T


def fit(features: np.ndarray, device: torch.device, rows: np.ndarray | None = None) -> Gaussian:
    """Batch by batch, with the unbiased covariance. `rows` may repeat."""
    rows = np.arange(len(features)) if rows is None else rows
    count, dimensions, device = len(rows), features.shape[1], float64_device(device)

    def batch(start: int) -> torch.Tensor:
        return torch.from_numpy(features[rows[start : start + BATCH]]).to(device, torch.float64)

    starts = range(0, count, BATCH)
    mean = torch.stack([batch(start).sum(0) for start in starts]).sum(0) / count
    covariance, kept = mean.new_zeros(dimensions, dimensions), []
    for start in starts:
        deviations = (batch(start) - mean) / (count - 1) ** 0.5
        covariance.addmm_(deviations.T, deviations)
        if count <= dimensions:
            kept.append(deviations)
    return Gaussian(mean, covariance, torch.cat(kept) if kept else None)


def frechet_distance(sample: Gaussian, reference: Gaussian) -> float:
    """The trace of sqrt(S1 S2) from the eigenvalues of F S2 F.T, which is symmetric.

    So the result is real for any covariances. The reference's factor is computed only once.
    """
    thinner, other = reference, sample
    if sample.deviations is not None and len(sample.factor) < len(reference.factor):
        thinner, other = sample, reference
    values = torch.linalg.eigvalsh(thinner.factor @ other.covariance @ thinner.factor.T)
    if len(values):
        values = values[values > EPSILON * values.abs().max()]
    variance = float(sample.covariance.trace() + reference.covariance.trace())
    shift = float((sample.mean - reference.mean).square().sum())
    spread = variance - 2 * float(values.sqrt().sum())
    return shift + (spread if spread > ROUNDING * variance else 0.0)


def write_statistics(path: Path, gaussian: Gaussian) -> None:
    """In pytorch-fid's format."""
    with files.atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, mu=gaussian.mean.cpu().numpy(), sigma=gaussian.covariance.cpu().numpy())


def read_statistics(path: Path, device: torch.device, extractor: str, dimensions: int) -> Gaussian:
    try:
        with np.load(path) as content:
            mean, covariance = (content[key].astype(np.float64) for key in ("mu", "sigma"))
        square = mean.ndim == 1 and covariance.shape == mean.shape * 2
        if not (square and np.isfinite(mean).all() and np.isfinite(covariance).all()):
            raise ValueError
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise TesseraError(
            f"{path} does not hold pytorch-fid's statistics: a finite vector `mu` and its square "
            "matrix `sigma`. `python -m pytorch_fid --save-stats FOLDER FILE.npz` writes them."
        ) from None
    if len(mean) != dimensions:
        raise TesseraError(
            f"{path} describes {len(mean)} features, and {extractor} gives {dimensions}. "
            "Use the extractor that the file was made with."
        )
    device = float64_device(device)
    return Gaussian(torch.from_numpy(mean).to(device), torch.from_numpy(covariance).to(device))
