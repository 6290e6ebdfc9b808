"""PowerSGD's 1-6-9 error buffers on many simulated machines, under each `error_update`.

The machines are the slots of one real `PowerSgd`, and its all-reduce is a sum over those slots.
"""

import argparse
import json
from collections.abc import Generator
from typing import Any
from unittest.mock import patch

import torch

from pipeline.config.train_prior import Compression
from pipeline.core.world import World
from pipeline.distributed import powersgd
from pipeline.distributed.mesh import Mesh
from pipeline.numerics.formats import SIGNED

ROWS, COLUMNS, RANK = 9, 24, 2  # the rank is 22% of the short side, as the paper's 112 is of 496
DEVIATION = 1e-6
EVERY_SLOT: Any = slice(None)


def _sum_over_slots(values: torch.Tensor, group: None) -> Generator[None, None, torch.Tensor]:
    yield
    sent = SIGNED.decode(SIGNED.encode(values, saturate=True))
    return SIGNED.encode(sent.sum(0), saturate=True).expand(values.shape)


def simulate(rule: str, machines: int, steps: int, reports: int = 4) -> list[dict[str, float]]:
    """`buffer` is a buffer's size, in one machine's gradients.

    `noise` is what rounding adds to the gradient, as a share of it. In exact arithmetic, what comes
    out of a step and what the buffers gain add up to what went in.
    """
    params = Compression.model_validate({"rank": RANK, "error_update": rule})
    shards = list(torch.zeros(machines, ROWS, COLUMNS))
    reducer = powersgd.PowerSgd(shards, params, Mesh(World(machines=machines)), seed=0)
    generator, held = torch.Generator().manual_seed(0), torch.zeros(ROWS, COLUMNS)
    rows, noise, signal = [], 0.0, 0.0
    with patch.object(powersgd, "all_reduce_169", _sum_over_slots):
        for step in range(1, steps + 1):
            gradients = DEVIATION * torch.randn(machines, ROWS, COLUMNS, generator=generator)
            reducer.add(EVERY_SLOT, gradients, 1.0)
            list(reducer.reduce(step))
            output, buffers = reducer.finish(True)[0], SIGNED.decode(reducer.errors)
            gained, held = buffers.sum(0) - held, buffers.sum(0)
            noise += float((output + gained - gradients.sum(0)).square().sum())
            signal += float(gradients.sum(0).square().sum())
            if step % (steps // reports) == 0:
                size = float(buffers.std()) / DEVIATION
                rows.append({"step": step, "buffer": size, "noise": (noise / signal) ** 0.5})
                noise = signal = 0.0
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--machines", type=int, default=128)
    parser.add_argument("--steps", type=int, default=20_000)
    arguments = parser.parse_args()
    for rule in ("local", "mean"):
        print(rule, json.dumps(simulate(rule, arguments.machines, arguments.steps)), flush=True)
