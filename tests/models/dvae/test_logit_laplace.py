import math

import pytest
import torch
from scipy import integrate, stats

from pipeline.models.dvae.model import map_pixels, unmap_pixels
from pipeline.models.dvae.objective import LOG_DENSITIES


def density(name, x, mu, scale):
    values = torch.tensor([x, mu, math.log(scale)], dtype=torch.float64)
    return float(LOG_DENSITIES[name](*values).exp())


@pytest.mark.parametrize(("mu", "scale"), [(0, 0.5), (2.2, 0.05), (-1, 0.9), (0.3, 1.3)])
def test_the_density_integrates_to_one_over_the_unit_interval(mu, scale):
    peak = 1 / (1 + math.exp(-mu))
    area, _ = integrate.quad(lambda x: density("logit_laplace", x, mu, scale), 0, 1, points=[peak])
    assert area == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("name", "family"), [("l1", stats.laplace), ("l2", stats.norm)])
def test_l1_and_l2_are_the_laplace_and_gaussian_densities(name, family):
    assert density(name, 0.7, 0, 0.3) == pytest.approx(family(0.5, 0.3).pdf(0.7))


def test_every_pixel_value_survives_the_map():
    values = torch.arange(256, dtype=torch.uint8)
    assert map_pixels(values)[[0, -1]].tolist() == pytest.approx([0.1, 0.9])
    assert torch.equal(unmap_pixels(map_pixels(values)), values)
    assert unmap_pixels(torch.tensor([0.0, 1.0])).tolist() == [0, 255]
