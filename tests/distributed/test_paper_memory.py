import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import pytest

from benchmarks.paper_memory import trace
from pipeline.config.load import parse_params
from pipeline.core.world import World
from tessera.template import profile_content


def test_the_traced_peak_of_a_few_of_the_papers_layers_is_near_the_plan():
    params = parse_params(profile_content("paper")).train_prior
    shape = replace(params.shape(16384, 8192, 32), layers=4)
    # The fake process group must not outlive the test.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        figures = pool.submit(trace, shape, params, World(0, 128, 8)).result()
    assert figures["at_rest_bytes"] < figures["peak_bytes"]
    assert figures["peak_bytes"] == pytest.approx(figures["planned_bytes"], rel=0.25)
