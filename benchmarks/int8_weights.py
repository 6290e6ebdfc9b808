"""What `sample.int8_weights` does to a finished project's validation image loss and to its memory.

python -m benchmarks.int8_weights [PROJECT]
"""

import argparse
import json
import math
from pathlib import Path

import torch
import torch.nn.functional as F

from pipeline.core.errors import user_errors
from pipeline.core.world import World
from pipeline.data.tokens import TokenSplit
from pipeline.models.prior.inference import round_to_int8
from pipeline.models.prior.model import Prior
from pipeline.models.prior.store import load_prior
from pipeline.sampling.fingerprints import load_reader
from pipeline.training.validation.prior import HeldOut

IMAGES, BATCH = 1024, 16


@torch.no_grad()
def image_losses(prior: Prior, held_out: HeldOut) -> torch.Tensor:
    losses = [
        F.cross_entropy(prior.logits(batch.text, batch.codes)[1].mT, batch.codes, reduction="none")
        for batch, _ in held_out.batches(BATCH, World(), wrong=False)
    ]
    return torch.cat(losses).mean(1)


def measure(project: Path) -> dict[str, float]:
    outputs = project / "outputs"
    folder = outputs / "train_prior" / "model"
    prior, reader = load_prior(folder), load_reader(folder, outputs / "train_bpe" / "model")
    images = TokenSplit(outputs / "tokenize_images", "val")
    held_out = HeldOut(images, reader, IMAGES)
    whole, whole_bytes = image_losses(prior, held_out), sum(p.nbytes for p in prior.parameters())
    round_to_int8(prior)
    change = image_losses(prior, held_out) - whole
    return {
        "images": len(whole),
        "val_image_loss": float(whole.mean()),
        "change": float(change.mean()),
        "change_standard_error": float(change.std()) / math.sqrt(len(change)),
        "share_of_bytes": sum(p.nbytes for p in prior.parameters()) / whole_bytes,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path, nargs="?", default=Path())
    with user_errors():
        print(json.dumps(measure(parser.parse_args().project), indent=2))
