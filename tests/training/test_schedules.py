import numpy as np
import psutil
import pytest
import torch

from pipeline.config.train_prior import TrainPriorParams
from pipeline.core.world import World
from pipeline.data import tokens
from pipeline.data.bpe import Bpe
from pipeline.training.averaging import IterateAverage
from pipeline.training.prior import PriorTrainer
from pipeline.training.schedules import Plateau, anneal, warm_up
from tests.models.prior.small import PLAIN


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


def test_the_prior_warms_up_and_is_averaged_once_every_25_updates(tmp_path):
    tokens.write_shard(tmp_path / "train", 0, [["a cat"]], np.zeros((1, 1, 4, 1), int), None)
    tokens.write_index(tmp_path, {"train": [1]}, dvae="", codes=2, grid=2)
    params = TrainPriorParams(**PLAIN, width=8, heads=1, layers=1)
    trainer, rates = PriorTrainer(params, tmp_path, Bpe([]), 0, World()), []
    weight = trainer.model.weights["norm.bias"]

    def update(batches, step, rate, *_):
        rates.append(rate)
        weight.fill_(step + 1)
        return {"loss": 1.0, "skipped": 0}

    trainer.updater.update = update
    for step in range(60):
        trainer.update(([], 0), step)
    assert rates == pytest.approx([4.5e-4 * count / 5000 for count in range(1, 61)])
    with trainer.average.applied():
        assert weight.tolist() == pytest.approx([(0.99 * 25 + 50) / 1.99] * 8)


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


def test_a_trapezoid_holds_and_then_falls_in_a_straight_line():
    rates = [anneal(step, 7, 0, 100, "trapezoid") for step in (0, 30, 40, 90, 100, 200)]
    assert rates == pytest.approx([7, 7, 6, 1, 0, 0])
