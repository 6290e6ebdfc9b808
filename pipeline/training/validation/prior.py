"""The prior's losses on held-out images, under their own captions and under wrong ones."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from pipeline.core.world import World
from pipeline.data.tokens import TokenSplit
from pipeline.models.prior.batch import TokenBatch, make_batch
from pipeline.models.prior.readers import CaptionReader
from pipeline.training.prior import PriorTrainer

WRONG_CAPTION_ATTEMPTS = 100


@dataclass(frozen=True)
class HeldOut:
    """At most `limit` images spread evenly over a split, each under its first caption."""

    images: TokenSplit
    reader: CaptionReader
    limit: int

    def __len__(self) -> int:
        return min(self.limit, len(self.images))

    def caption(self, number: int) -> str:
        return self.images[self._index(number)].captions[0]

    def wrong_caption(self, number: int) -> str:
        """That of an image half the split away, passing over any that fit this image too."""
        own = self.images[self._index(number)].captions
        start = number + len(self) // 2
        others = (self.caption((start + n) % len(self)) for n in range(WRONG_CAPTION_ATTEMPTS))
        return next((caption for caption in others if caption not in own), "")

    def batches(
        self, size: int, world: World, wrong: bool
    ) -> Iterator[tuple[TokenBatch, int | None]]:
        """Batches and their cut captions. Sharded ranks must all run as many batches, so one
        that has none left gets a stand-in, marked by None."""
        own, most = world.share(len(self)), -(-len(self) // world.size)
        for start in range(0, most, size):
            numbers = own[start : start + size]
            captions = [(self.wrong_caption if wrong else self.caption)(n) for n in numbers or [0]]
            text, cut = self.reader(captions)
            codes = np.stack([self.images[self._index(n)].codes[0, :, 0] for n in numbers or [0]])
            batch = make_batch(text, torch.from_numpy(codes.astype(np.int64)))
            yield batch, cut if numbers else None

    def _index(self, number: int) -> int:
        return number * len(self.images) // len(self)


def held_out_losses(trainer: PriorTrainer, split: str) -> dict[str, float]:
    """In nats a token, on at most `validation_images` images. Every rank calls it."""
    images, params = TokenSplit(trainer.tokens, split), trainer.params
    held_out = HeldOut(images, trainer.reader, params.validation_images)
    text, image, text_count, image_count, cut = _sums(trainer, held_out, wrong=False)
    wrong = _sums(trainer, held_out, wrong=True)[1]
    return {
        f"{split}_image_loss": image / image_count,
        f"{split}_text_loss": text / max(1, text_count),
        f"{split}_image_loss_wrong_caption": wrong / image_count,
        f"{split}_captions_cut": cut / len(held_out),
    }


@torch.no_grad()
def _sums(trainer: PriorTrainer, held_out: HeldOut, wrong: bool) -> list[float]:
    params, world = trainer.params, trainer.world
    prior, totals = trainer.model.prior.eval(), torch.zeros(5, dtype=torch.float64)
    size = params.batch_size // (world.size * params.accumulation_steps)
    for batch, cut in held_out.batches(size, world, wrong):
        losses = prior(batch.to(world.device)).tolist()
        if cut is not None:
            counts = [len(batch.text_targets), batch.codes.numel(), cut]
            totals += torch.tensor([*losses, *counts], dtype=torch.float64)
    prior.train()
    return list(world.sum(totals).tolist())
