"""Small priors, their trainers, and random batches."""

import torch

from pipeline.config.shape import PriorShape
from pipeline.config.train_prior import TrainPriorParams
from pipeline.core.world import World
from pipeline.data.padding import PAD
from pipeline.distributed.mesh import build_mesh
from pipeline.models.prior.batch import make_batch
from pipeline.models.prior.model import initial_weights
from pipeline.runner.doctor.small_prior import PLAIN
from pipeline.training.prior_update import PriorUpdater

# The paper's 16-bit parts, with its ratio of rank to width.
EVERYTHING = {
    "precision": "float16",
    "master_weights": False,
    "moments": "16bit",
    "activation_checkpointing": True,
    "compression": {"rank": 8},
}


def small_shape(**changes):
    """The vocabularies are odd, so that their shards are uneven."""
    sizes = {"text_vocabulary": 37, "text_length": 6, "codes": 23, "grid": 4, "kernel": 3}
    return PriorShape(**{**sizes, "width": 32, "layers": 3, "heads": 2, **changes})


def random_tokens(shape, count, seed=0):
    """Captions of all lengths, and codes that follow from the first word."""
    generator = torch.Generator().manual_seed(seed)
    text = torch.randint(shape.text_vocabulary, (count, shape.text_length), generator=generator)
    noise = torch.randint(3, (count, shape.image_length), generator=generator)
    codes = (text[:, :1] % 4 * 5 + noise) % shape.codes
    lengths = torch.randint(1, shape.text_length + 1, (count, 1), generator=generator)
    return text.masked_fill(torch.arange(shape.text_length) >= lengths, PAD), codes


def random_batch(shape, count, seed=0, world=None):
    own = list((world or World()).share(count))
    return make_batch(*(tokens[own] for tokens in random_tokens(shape, count, seed)))


def updater_for(shape, world=None, codebook=None, **changes):
    params = TrainPriorParams(**{**PLAIN, **changes})
    updater = PriorUpdater(shape, params, build_mesh(world or World()), 0, codebook)
    updater.model.load(initial_weights(updater.model.prior, 0))
    return updater


def losses_of(updater, steps, world=None, first=0):
    shape = updater.model.prior.shape
    return [
        updater.update([random_batch(shape, 8, step, world)], step, 3e-3)["loss"]
        for step in range(first, first + steps)
    ]
