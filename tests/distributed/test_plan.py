import json

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from pipeline.config.train_prior import TrainPriorParams
from pipeline.core.world import World
from pipeline.distributed.plan import PriorPlan
from pipeline.models.prior.batch import make_batch
from pipeline.models.prior.model import new_prior
from tessera.cli import main
from tests.models.prior.small import PLAIN, random_tokens, small_shape


@pytest.mark.parametrize(
    "profile, width, rank, billions, percent",
    [
        ("paper-2.8b", 1920, 512, 2.8, 83),
        ("paper-5.6b", 2688, 640, 5.6, 85),
        ("paper", 3968, 896, 12.0, 86),
    ],
)
def test_plan_gives_table_1(capsys, monkeypatch, tmp_path, profile, width, rank, billions, percent):
    monkeypatch.chdir(tmp_path)
    main(["plan", "--profile", profile, "--json"])
    plan = json.loads(capsys.readouterr().out)
    assert plan["parameters"] / 1e9 == pytest.approx(billions, abs=0.1)
    assert round(100 * plan["compression_rate"]) == percent
    assert plan["compression_rate"] == pytest.approx(1 - 5 * rank / (8 * width))
    assert 8 * plan["parameters"] / 8 < plan["gpu_memory_bytes"] < 16 * 2**30


def test_plan_prints_a_table_outside_a_project(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    main(["plan"])
    assert "Compression rate" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="Did you mean `paper`"):
        main(["plan", "--profile", "papr"])


def test_the_planned_arithmetic_is_what_pytorch_counts_less_the_masked_products():
    # Too short for the fused attention, whose products PyTorch does not count.
    shape = small_shape(grid=12, attention="dense")
    text, codes = random_tokens(shape, 2)
    prior, params = new_prior(shape, 0), TrainPriorParams(**PLAIN, batch_size=2)
    with FlopCounterMode(display=False) as counter:
        torch.sum(prior(make_batch(text.clamp(min=0), codes))).backward()
    # Two captions, three passes, and two products of two operations each.
    per_pair = 2 * 3 * 4 * shape.width * shape.layers
    allowed = shape.length * (shape.length + 1) // 2
    expected = counter.get_total_flops() - per_pair * (shape.length**2 - allowed)
    assert per_pair * allowed > expected / 4
    assert PriorPlan(shape, params, World()).flops_per_step() == pytest.approx(expected, rel=0.02)
