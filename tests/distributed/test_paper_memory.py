from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import pytest
import torch

from benchmarks.paper_memory import trace, trace_sampling
from pipeline.config.load import parse_params
from pipeline.config.shape import PriorShape
from pipeline.core.world import World
from pipeline.distributed.tensor_parallel import sampling_memory
from tessera.template import profile_content
from tests.distributed.ranks import CONTEXT

pytestmark = pytest.mark.slow
PAPER = parse_params(profile_content("paper"))
WORLD = World(0, 128, 8, "cpu")


@pytest.fixture(scope="module")
def traced():
    """In another process, since the fake process group must not outlive the tests."""
    with ProcessPoolExecutor(1, CONTEXT) as pool:
        yield lambda *call: pool.submit(*call).result()


@pytest.mark.parametrize("examples", [1, 8], ids=["mostly weights", "mostly activations"])
def test_the_traced_peak_of_a_few_of_the_papers_layers_is_near_the_plan(traced, examples):
    params = PAPER.train_prior.model_copy(update={"batch_size": examples * WORLD.size})
    figures = traced(trace, PriorShape(layers=4), params, WORLD)
    assert figures["at_rest_bytes"] < figures["peak_bytes"]
    assert figures["peak_bytes"] == pytest.approx(figures["planned_bytes"], rel=0.25)


def test_the_paper_profile_samples_within_16_gib_a_gpu(traced):
    shape, batch = PAPER.train_prior.shape(16384, 8192, 32), PAPER.sample.batch_size
    figures = traced(trace_sampling, replace(shape, layers=8), torch.float16, WORLD, batch)
    assert figures["peak_bytes"] == pytest.approx(figures["planned_bytes"], rel=0.05)
    assert sampling_memory(shape, 2, 8, 1, batch) < 16 * 2**30 < sampling_memory(shape, 2, 1, 1, 1)
