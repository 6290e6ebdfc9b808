"""Seconds until the prior has the validation image loss that DALLE-pytorch reaches in 5 minutes.

python -m benchmarks.time_to_quality [PROJECT] [--choose-rate]

Both sides take the same batches of a finished project's tokens, at its width and depth. The clock
counts building the model, its batches and its updates, and stops for validation.
"""

import argparse
import json
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F

from benchmarks.limits import peak_flops, training_flops
from benchmarks.peers import import_dalle_pytorch
from benchmarks.results import record
from benchmarks.strong_peers import DEMO_WORDS
from benchmarks.timing import Stopwatch
from pipeline.config.load import load_params
from pipeline.config.train_prior import TrainPriorParams
from pipeline.core.world import World
from pipeline.data.bpe import Bpe
from pipeline.data.tokens import TokenSplit
from pipeline.models.dvae.store import load_codebook
from pipeline.models.prior.batch import TokenBatch
from pipeline.numerics.precision import autocast, resolve_precision
from pipeline.runner.runtime import keep_freed_memory
from pipeline.training.prior import PriorTrainer
from pipeline.training.schedules import anneal, warm_up
from pipeline.training.validation.prior import HeldOut

SEEDS, PEER_SECONDS, CPU = (0, 1, 2), 300, torch.device("cpu")
PEER_RATES, PEER_RATE = (2e-3, 4e-3, 8e-3), 8e-3  # --choose-rate tries the three
PEER_VALIDATES_EVERY, VALIDATE_EVERY = 50, 20
# The demo draws some captions more often, and drops some. Neither helps this loss, on either side.
PLAIN_CAPTIONS = {"favour_short_captions": 0.0, "caption_dropout": 0.0}
SHORT_RUN: dict[str, Any] = {"steps": 400, "decay_steps": 400, "average_every": 5}

ImageLoss = Callable[[TokenBatch], torch.Tensor]  # summed over the batch


class Point(NamedTuple):
    step: int
    seconds: float
    val_loss: float


@dataclass(frozen=True)
class Contest:
    project: Path
    seed: int

    def trainer(self, **changes: Any) -> PriorTrainer:
        own = load_params(self.project / "params.yaml").train_prior.model_dump()
        params = TrainPriorParams.model_validate(own | PLAIN_CAPTIONS | changes)
        outputs = self.project / "outputs"
        bpe = Bpe.load(outputs / "train_bpe" / "model")
        codebook = load_codebook(outputs / "train_dvae" / "model") if params.uses_codebook else None
        return PriorTrainer(params, outputs / "tokenize_images", bpe, self.seed, World(), codebook)

    def tessera(self, **changes: Any) -> Iterator[Point]:
        clock = Stopwatch()
        with clock.running():
            trainer = self.trainer(**changes)
        prior = trainer.model.prior
        for step in range(trainer.params.steps):
            with clock.running():
                trainer.update(trainer.batches(step), step)
            if (step + 1) % VALIDATE_EVERY == 0:
                with trainer.average.applied():
                    loss = validation_loss(trainer, prior, lambda batch: prior(batch)[1])
                yield Point(step + 1, clock.seconds, loss)

    def peer(self, rate: float, steps: int | None = None) -> Iterator[Point]:
        """With its defaults: dense attention, token shift and rotary embeddings.

        Its rate decays to nothing over five minutes, or over `steps` if those are given.
        """
        data, clock = self.trainer(), Stopwatch()
        shape, dtype = data.shape, resolve_precision("auto", CPU)
        library = import_dalle_pytorch()
        torch.manual_seed(self.seed)
        model = library.DALLE(
            dim=shape.width,
            vae=library.DiscreteVAE(2 * shape.grid, shape.codes, 4, num_layers=1, hidden_dim=4),
            num_text_tokens=shape.text_vocabulary + 1,  # its pad is 0
            text_seq_len=shape.text_length,
            depth=shape.layers,
            heads=shape.heads,
            dim_head=shape.width // shape.heads,
        )
        weights = [weight for weight in model.parameters() if weight.requires_grad]
        optimizer = torch.optim.AdamW(
            weights, rate, data.params.betas, weight_decay=data.params.weight_decay, fused=True
        )

        def image_loss(batch: TokenBatch) -> torch.Tensor:
            logits = model(batch.text + 1, batch.codes)[:, shape.text_length :, -shape.codes :]
            return F.cross_entropy(logits.flatten(0, 1), batch.codes.flatten(), reduction="sum")

        for step in count():
            spent = step / steps if steps else clock.seconds / PEER_SECONDS
            if spent >= 1 or (step and step % PEER_VALIDATES_EVERY == 0):
                yield Point(step, clock.seconds, validation_loss(data, model, image_loss))
            if spent >= 1:
                return
            with clock.running():
                peak = rate * warm_up(step, data.params.warmup_steps)
                optimizer.param_groups[0]["lr"] = anneal(round(1000 * spent), peak, 0, 1000)
                (batch,), _ = data.batches(step)
                with autocast(CPU, dtype):
                    loss = model(batch.text + 1, batch.codes, return_loss=True)
                loss.backward()
                torch.nn.utils.clip_grad_norm_(weights, 0.5)  # as its training script does
                optimizer.step()
                optimizer.zero_grad()


@torch.no_grad()
def validation_loss(data: PriorTrainer, model: torch.nn.Module, image_loss: ImageLoss) -> float:
    params = data.params
    images = TokenSplit(data.tokens, "val")
    held_out = HeldOut(images, data.reader, params.validation_images)
    model.eval()
    batches = held_out.batches(params.batch_size, World(), wrong=False)
    total = sum(float(image_loss(batch)) for batch, _ in batches)
    model.train()
    return total / (len(held_out) * data.shape.image_length)


def lowest(points: Iterator[Point]) -> Point:
    return min(points, key=lambda point: point.val_loss)


def race(contest: Contest) -> dict[str, float]:
    """The peer's time is that of its lowest loss. Where Tessera never gets there the ratio is 0."""
    goal = lowest(contest.peer(PEER_RATE))
    ours = next((p for p in contest.tessera(**SHORT_RUN) if p.val_loss <= goal.val_loss), None)
    figures = {f"peer_{name}": value for name, value in goal._asdict().items()}
    figures |= ours._asdict() | {"ratio": goal.seconds / ours.seconds} if ours else {"ratio": 0.0}
    trainer, peak = contest.trainer(), peak_flops(resolve_precision("auto", CPU))
    for name, point, attention in (("peer_", goal, "dense"), ("", ours, trainer.shape.attention)):
        if point:
            shape = replace(trainer.shape, attention=attention)
            flops = point.step * training_flops(shape, trainer.params.batch_size, DEMO_WORDS)
            figures[f"{name}share_of_matmul_peak"] = flops / peak / point.seconds
    print(f"seed {contest.seed}: {figures}", flush=True)
    return {name: float(f"{value:.4g}") for name, value in figures.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path, nargs="?", default=Path())
    parser.add_argument("--choose-rate", action="store_true", help="print the peer's three losses")
    parser.add_argument("--steps", type=int, help="of each of those runs, in place of 5 minutes")
    arguments = parser.parse_args()
    if not (arguments.project / "outputs" / "tokenize_images").is_dir():
        parser.error(f"{arguments.project.resolve()} has no tokens. Run `make repro` there first.")
    keep_freed_memory()
    if arguments.choose_rate:
        for rate in PEER_RATES:
            best = lowest(Contest(arguments.project, 0).peer(rate, arguments.steps))
            print(json.dumps({"rate": rate, **best._asdict()}), flush=True)
        return
    seeds = [race(Contest(arguments.project, seed)) for seed in SEEDS]
    ratio = round(statistics.mean(seed["ratio"] for seed in seeds), 3)
    record({"time_to_quality_vs_dalle_pytorch": ratio, "time_to_quality": seeds})


if __name__ == "__main__":
    main()
