from dataclasses import asdict, replace

import pytest
import torch

from pipeline.config.shape import PriorShape
from pipeline.core.weights import save_model
from pipeline.core.world import World
from pipeline.distributed import tensor_parallel
from pipeline.distributed.tensor_parallel import Team, load_for_sampling
from pipeline.models.prior.sampler import Sampling, sample_codes
from tests.distributed.ranks import on_ranks
from tests.models.prior.test_sampler import SMALL, TEXT, lively_prior, uniforms_for


def draw_split(world, folder, split):
    prior, team = load_for_sampling(folder, world, torch.float32, split)
    uniforms, primer = uniforms_for(prior.shape), TEXT[:, :1].abs()
    codes = sample_codes(prior, TEXT, uniforms, Sampling(guidance=2), primer)
    return codes, sum(matrix.numel() for matrix in prior.matrices().values()), team


@pytest.mark.slow
@pytest.mark.parametrize("machines, heads", [(1, 2), (2, 3)])
def test_two_ranks_with_half_a_prior_each_draw_what_one_process_draws(tmp_path, machines, heads):
    shape = replace(SMALL, width=24, heads=heads, pads="masked")
    weights = lively_prior(shape).state_dict().items()
    save_model(tmp_path, "prior", weights, {"shape": asdict(shape)})
    expected, size, _ = draw_split(World(), tmp_path, None)
    codes, sizes, teams = zip(*on_ranks(machines, 2, draw_split, tmp_path, True), strict=True)
    assert all(torch.equal(found, expected) for found in codes) and len(expected.unique()) > 10
    assert sum(sizes[:2]) == size and max(sizes) < 0.56 * size
    assert list(teams) == [Team(m, machines, w) for m in range(machines) for w in (True, False)]


@pytest.mark.parametrize("gibibytes, split", [(16, True), (40, True), (80, False)])
def test_the_papers_prior_is_split_unless_it_leaves_half_a_gpu_free(monkeypatch, gibibytes, split):
    monkeypatch.setattr(tensor_parallel, "is_cpu", lambda device: False)
    monkeypatch.setattr(tensor_parallel, "memory_bytes", lambda device: gibibytes << 30)
    assert tensor_parallel._is_too_large(PriorShape(), torch.float16, World(0, 1, 8)) == split
