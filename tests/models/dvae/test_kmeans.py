import numpy as np
import pytest
import torch
from scipy.cluster import vq

from benchmarks.kmeans_baseline import measure
from pipeline.data.augment import centre_crop
from pipeline.data.shards import Split
from pipeline.models.dvae.kmeans import kmeans, nearest_centres
from tests.projects import profile_params


def test_clusters_are_found_beside_many_equal_points():
    torch.manual_seed(0)
    clusters = 20 * torch.eye(5)[:, None] + 0.1 * torch.randn(5, 40, 5)
    clusters[0, :30] = clusters[0, 0]
    points = torch.cat([clusters.flatten(0, 1), torch.zeros(5000, 5)])
    wanted = torch.cat([clusters.mean(1), torch.zeros(1, 5)])
    centres = kmeans(points, 6, seed=0)
    torch.testing.assert_close(centres[nearest_centres(wanted, centres)], wanted)


def test_more_centres_than_distinct_points_stay_finite():
    centres = kmeans(torch.eye(3).repeat(10, 1), 8, seed=0)
    assert sorted(centres.unique(dim=0).tolist()) == sorted(torch.eye(3).tolist())


def test_the_baseline_is_as_strong_as_scipys_kmeans(smoke):
    root, params = smoke("filter_pairs"), profile_params()
    side = params.train_dvae.downsampling

    def patches(split):
        records = Split(root / "outputs/filter_pairs", split)
        images = [np.asarray(centre_crop(r.image(), 16), float) for r in records]
        corners = [(y, x) for y in range(0, 16, side) for x in range(0, 16, side)]
        return np.array([i[y : y + side, x : x + side].ravel() for i in images for y, x in corners])

    centres, _ = vq.kmeans2(patches("train"), params.train_dvae.codes, 50, minit="++", seed=0)
    error = np.mean(vq.vq(patches("test"), centres)[1] ** 2) / (3 * side**2)
    assert measure(root)["kmeans_psnr"] == pytest.approx(10 * np.log10(255**2 / error), abs=0.3)
