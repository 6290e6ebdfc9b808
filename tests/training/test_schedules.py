import psutil
import pytest
import torch

from pipeline.training.averaging import IterateAverage
from pipeline.training.schedules import Plateau, warm_up


def test_warm_up_is_linear():
    assert [warm_up(step, 4) for step in range(6)] == [0.25, 0.5, 0.75, 1, 1, 1]


def test_each_plateau_counts_as_a_halving_up_to_a_limit():
    plateau, halvings = Plateau(), []
    for mean in [4, 3, 2.99, 2, 2.5, 2, 2]:
        for loss in (mean + 1, mean - 1):
            plateau.observe(loss, window=2, tolerance=0.01, max_halvings=3)
        halvings.append(plateau.halvings)
    assert halvings == [0, 0, 1, 1, 2, 3, 3]


@pytest.mark.parametrize("on_host", [False, True])
def test_the_average_weighs_iterates_exponentially_and_gives_the_weights_back(on_host):
    weight = torch.full((3,), 1000.0)
    average = IterateAverage({"w": weight}, 0.5, on_host)
    for value in (1, 2, 3):
        weight.fill_(value)
        average.update()
    weight.fill_(9)
    with average.applied():
        assert weight.tolist() == pytest.approx([(1 + 2 * 2 + 4 * 3) / 7] * 3)
    assert weight.tolist() == [9] * 3


def test_averaging_on_the_host_starts_no_second_team_of_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        average = IterateAverage({"w": torch.ones(1 << 20)}, 0.5, on_host=True)
        before = {thread.id for thread in psutil.Process().threads()}
        average.update()
        average.tensors()
        assert len({thread.id for thread in psutil.Process().threads()} - before) == 1
    finally:
        torch.set_num_threads(threads)
