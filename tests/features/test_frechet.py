import numpy as np
import pytest
import torch
from pytorch_fid import fid_score

from pipeline.core.errors import TesseraError
from pipeline.features import frechet
from pipeline.features.frechet import Gaussian, fit, frechet_distance

CPU = torch.device("cpu")


def draw(seed, count, dimensions=24):
    rng = np.random.default_rng(seed)
    mixed = rng.normal(size=(count, dimensions)) @ rng.normal(size=(dimensions, dimensions))
    return (mixed + rng.normal(size=dimensions)).astype(np.float32)


def distance(first, second):
    return frechet_distance(fit(first, CPU), fit(second, CPU))


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_closed_form_for_covariances_with_the_same_axes(seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    means, deviations = rng.normal(size=(2, 12)), rng.uniform(0.1, 3, (2, 12))
    deviations[0, :seed] = deviations[1, 1 : 2 * seed] = 0
    gaussians = [
        Gaussian(torch.tensor(mean), torch.tensor(axes * deviation**2 @ axes.T))
        for mean, deviation in zip(means, deviations, strict=True)
    ]
    expected = (np.diff(means, axis=0) ** 2).sum() + (np.diff(deviations, axis=0) ** 2).sum()
    assert frechet_distance(*gaussians) == pytest.approx(expected, rel=1e-7)


def test_it_is_pytorch_fids_on_the_same_features():
    sets = draw(0, 300).astype(float), draw(1, 200).astype(float)
    moments = [moment for x in sets for moment in (x.mean(0), np.cov(x, rowvar=False))]
    assert distance(*sets) == pytest.approx(fid_score.calculate_frechet_distance(*moments), 1e-9)


@pytest.mark.parametrize("counts", [(2, 2), (5, 9), (9, 5), (5, 100), (100, 5), (24, 25)])
def test_fewer_images_than_dimensions_give_the_exact_value(counts):
    sets = [draw(seed, count).astype(float) for seed, count in enumerate(counts)]
    x, y = ((s - s.mean(0)) / (len(s) - 1) ** 0.5 for s in sets)
    shift = ((sets[0].mean(0) - sets[1].mean(0)) ** 2).sum()
    expected = shift + (x**2).sum() + (y**2).sum() - 2 * np.linalg.norm(x @ y.T, "nuc")
    assert distance(*sets) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("features", [draw(0, 5), draw(0, 500), np.ones((30, 4), np.float32)])
def test_a_set_against_itself_scores_zero(features):
    assert distance(features, features.copy()) == 0


def test_batches_add_up_in_float64_far_from_the_origin(monkeypatch):
    monkeypatch.setattr(frechet, "BATCH", 7)
    features, rows = draw(0, 100) + 1e5, np.random.default_rng(0).integers(100, size=60)
    expected = np.cov(features[rows].astype(float), rowvar=False)
    np.testing.assert_allclose(fit(features, CPU, rows).covariance, expected, atol=1e-9)


def test_statistics_go_to_and_from_pytorch_fid(tmp_path):
    features, path = draw(0, 50), tmp_path / "ours.npz"
    frechet.write_statistics(path, fit(features, CPU))
    mean, covariance = fid_score.compute_statistics_of_path(str(path), None, 1, 24, CPU)
    np.testing.assert_allclose(covariance, np.cov(features, rowvar=False), atol=1e-9)
    np.savez_compressed(path, mu=mean, sigma=covariance)
    assert (
        frechet_distance(fit(features, CPU), frechet.read_statistics(path, CPU, "any", len(mean)))
        == 0
    )


@pytest.mark.parametrize(
    "content",
    [
        {"mu": np.zeros(3)},
        {"mu": np.zeros(3), "sigma": np.eye(4)},
        {"mu": np.full(3, np.nan), "sigma": np.eye(3)},
        {"mu": np.array([{}], object), "sigma": np.eye(1)},
        b"",
        b"PK\x03\x04 cut short",
        b"text",
    ],
)
def test_other_files_are_refused_by_name(tmp_path, content):
    path = tmp_path / "bad.npz"
    path.write_bytes(content) if isinstance(content, bytes) else np.savez(path, **content)
    with pytest.raises(TesseraError, match="bad.npz does not hold"):
        frechet.read_statistics(path, CPU, "any", 2)
