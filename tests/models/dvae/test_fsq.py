import itertools
import math

import pytest
import torch

from pipeline.core.errors import TesseraError
from pipeline.models.dvae.quantisers import Schedule
from pipeline.models.dvae.quantisers.fsq import Fsq, default_levels
from pipeline.models.dvae.shape import DvaeShape
from pipeline.models.dvae.store import load_dvae
from pipeline.training.dvae_start import dvae_shape
from tests.projects import profile_params, run_stage

LEVELS = [[8, 5, 5], [2, 3], [4]]


def fsq(levels):
    return Fsq(DvaeShape(codes=math.prod(levels), quantiser_options={"levels": levels}))


@pytest.mark.parametrize(
    "levels", [[8, 6, 5], [8, 5, 5, 5], [7, 5, 5, 5, 5], [8, 8, 8, 6, 5], [8, 8, 8, 5, 5, 5]]
)
def test_the_default_levels_are_those_of_the_papers_table(levels):
    assert default_levels(math.prod(levels)) == levels


@pytest.mark.parametrize("levels", LEVELS)
def test_the_codes_are_the_grids_points_and_each_comes_back_from_its_vector(levels):
    axes = [torch.linspace(-1, 1, count).tolist() for count in reversed(levels)]
    grid = torch.tensor(list(itertools.product(*axes))).flip(1)
    quantiser = fsq(levels)
    torch.testing.assert_close(quantiser.code_vectors(), grid)
    latents = (0.999 * grid).atanh()
    quantised = quantiser(latents, Schedule())
    assert quantised.codes.tolist() == list(range(len(grid)))
    assert torch.equal(quantised.vectors, quantiser.code_vectors())
    assert torch.equal(quantiser.logits(latents).argmax(-1), quantised.codes)


@pytest.mark.parametrize("levels", LEVELS)
def test_any_latent_takes_the_point_nearest_its_tanh_with_the_gradient_of_tanh(levels):
    torch.manual_seed(0)
    extremes = torch.tensor([[-1e30], [1e30]]).expand(2, len(levels))
    latents = torch.cat([2 * torch.randn(500, len(levels)), extremes]).requires_grad_()
    quantiser = fsq(levels)
    codes, vectors, loss, _ = quantiser(latents, Schedule(0))
    assert torch.equal(codes, torch.cdist(latents.tanh(), quantiser.code_vectors()).argmin(1))
    assert (codes[-2:].tolist(), loss) == ([0, math.prod(levels) - 1], 0)
    vectors.sum().backward()
    torch.testing.assert_close(latents.grad, latents.detach().cosh() ** -2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"codes": 88}, "train_dvae.codes has the factor 11"),
        ({"quantiser_options": {"levels": [5, 5]}}, "codes is 32, but the quantiser fsq has 25"),
        ({"quantiser_options": {"levels": [32, 1]}}, "quantiser_options: .* equal to 2"),
    ],
)
def test_levels_that_cannot_give_the_codes_are_refused(changes, message):
    params = profile_params(changes={"train_dvae": {"quantiser": "fsq"} | changes})
    with pytest.raises(TesseraError, match=message):
        dvae_shape(params.train_dvae, 16)


@pytest.mark.slow
def test_it_trains_by_its_name_alone(ready_for):
    root = ready_for("train_dvae", {"train_dvae.quantiser": "fsq"})
    metrics = run_stage(root, "train_dvae")
    assert metrics["psnr"] > 14 and metrics["code_perplexity"] > 4
    assert metrics["elb"] == pytest.approx(metrics["relaxed_elb"], abs=1e-4)
    assert load_dvae(root / "outputs/train_dvae/model").quantiser.levels.tolist() == [8, 4]
