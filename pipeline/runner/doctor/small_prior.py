"""The small prior that the doctor trains and samples. Its grid is large enough for blocks."""

from typing import Any

import torch

from pipeline.config.shape import PriorShape
from pipeline.config.train_prior import TrainPriorParams
from pipeline.core.world import World
from pipeline.data.padding import PAD
from pipeline.distributed.mesh import Mesh
from pipeline.models.prior.batch import make_batch
from pipeline.models.prior.model import Prior, initial_weights, new_prior
from pipeline.training.prior_update import PriorUpdater

SHAPE = PriorShape(67, text_length=8, codes=61, grid=16, width=64, layers=3, heads=8, kernel=5)
PLAIN = {
    "precision": "float32",
    "master_weights": True,
    "moments": "float32",
    "activation_checkpointing": False,
    "compression": {"rank": None},
    "compile": False,
}
# At full rank PowerSGD loses nothing, so that the plain run is its reference too.
PAPERS = {"precision": "float16", "compression": {"rank": 1024}, "compile": False}
HOST = World(device_name="cpu")


def tokens(seed: int, count: int = 2) -> tuple[torch.Tensor, torch.Tensor]:
    generator = torch.Generator().manual_seed(seed)
    text = torch.randint(SHAPE.text_vocabulary, (count, SHAPE.text_length), generator=generator)
    text[0, 3:] = PAD
    return text, torch.randint(9, (count, SHAPE.image_length), generator=generator)


def new_updater(mesh: Mesh, settings: dict[str, Any]) -> PriorUpdater:
    updater = PriorUpdater(SHAPE, TrainPriorParams(**settings), mesh, seed=0)
    updater.model.load(initial_weights(updater.model.prior, 0))
    return updater


def training_figures(updater: PriorUpdater, steps: range = range(3)) -> torch.Tensor:
    """Each step's loss and gradient norm. Ranks take turns at the two examples of a batch."""
    world, figures = updater.model.mesh.world, []
    own = [world.rank % 2] if world.size % 2 == 0 else [0, 1]
    for step in steps:
        metrics = updater.update([make_batch(*(part[own] for part in tokens(step)))], step, 3e-3)
        figures.append([metrics["loss"], metrics["gradient_norm"]])
    return torch.tensor(figures)


def lively_prior(shape: PriorShape = SHAPE) -> Prior:
    """With weights so large that one wrong key changes the logits."""
    prior, generator = new_prior(shape, 0), torch.Generator().manual_seed(0)
    for weight in prior.requires_grad_(False).parameters():
        weight.add_(torch.randn(weight.shape, generator=generator), alpha=0.1)
    return prior.eval()
