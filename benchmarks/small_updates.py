"""How much of float32's progress float16 weights make without masters, at the paper's last rate.

Run it in a project in which train_bpe and tokenize_images have finished.
"""

import argparse
import json
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from pipeline.config.load import load_params
from pipeline.config.train_prior import TrainPriorParams
from pipeline.core.world import World
from pipeline.data.bpe import Bpe
from pipeline.numerics import optimizer
from pipeline.training.prior import PriorTrainer

CONSTANT_RATE = {"learning_rate": 1.4e-5, "warmup_steps": 0, "decay_steps": None}
PLAIN = {"plateau": {"max_halvings": 0}, "muon_rate_factor": None, "token_shift": False}
FLOAT32 = {"precision": "float32", "master_weights": True, "moments": "float32"}
FLOAT16 = {"precision": "float16", "master_weights": False, "moments": "16bit"}


def movement(root: Path, steps: int, changes: dict[str, Any]) -> torch.Tensor:
    """How far every value of the resblocks' matrices has moved."""
    section = load_params(root / "params.yaml").train_prior.model_dump()
    params = TrainPriorParams.model_validate(section | CONSTANT_RATE | PLAIN | changes)
    bpe = Bpe.load(root / "outputs/train_bpe/model")
    trainer = PriorTrainer(params, root / "outputs/tokenize_images", bpe, 0, World())
    matrices = [matrix.detach().flatten() for matrix in trainer.model.prior.matrices().values()]
    start = torch.cat(matrices).float()
    for step in range(steps):
        trainer.update(trainer.batches(step), step)
    return torch.cat(matrices).float() - start


def measure(root: Path, steps: int) -> dict[str, float]:
    """Each movement's length along float32's, as a share of that one's."""
    exact, stochastic = movement(root, steps, FLOAT32), movement(root, steps, FLOAT16)
    with patch.object(optimizer, "round_stochastically", lambda values, *_: values):
        nearest = movement(root, steps, FLOAT16)
    moves = {"stochastic": stochastic, "nearest": nearest}
    return {name: float(move @ exact / (exact @ exact)) for name, move in moves.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--project", type=Path, default=Path())
    parser.add_argument("--steps", type=int, default=400)
    arguments = parser.parse_args()
    print(json.dumps(measure(arguments.project, arguments.steps)))
