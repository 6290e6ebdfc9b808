"""The prior's batches: a caption and a view of each image, with BPE dropout (appendix B.2)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from pipeline.config.train_prior import TrainPriorParams
from pipeline.core.world import World
from pipeline.data.bpe import Bpe
from pipeline.data.tokens import TokenSplit
from pipeline.models.prior.model import Batch, make_batch
from pipeline.training.batches import Order, draw_pair

WRONG_CAPTION_ATTEMPTS = 100


@dataclass(frozen=True)
class TrainingBatches:
    images: TokenSplit
    order: Order
    bpe: Bpe
    params: TrainPriorParams

    def __call__(self, step: int) -> tuple[list[Batch], int]:
        """This rank's accumulation steps, and how many of their captions were cut."""
        examples, cuts = zip(*(self._example(*e) for e in self.order.examples(step)), strict=True)
        columns = [torch.from_numpy(np.stack(column)) for column in zip(*examples, strict=True)]
        pieces = [column.tensor_split(self.params.accumulation_steps) for column in columns]
        return [make_batch(*piece) for piece in zip(*pieces, strict=True)], sum(cuts)

    def _example(self, index: int, rng: np.random.Generator) -> tuple[list[np.ndarray], int]:
        params = self.params
        image, caption = draw_pair(self.images, index, rng, params.favour_short_captions)
        view = rng.integers(len(image.codes))
        if rng.random() < params.caption_dropout:
            caption = ""
        text, cut = self.bpe.batch([caption], params.text_length, params.bpe_dropout, rng)
        likeliest = image.codes[view].astype(np.int64)
        if image.shares is None:
            return [text[0], likeliest[:, 0]], cut
        shares = image.shares[view].astype(np.float32)
        shares /= shares.sum(1, keepdims=True)
        drawn = (shares.cumsum(1)[:, :-1] < rng.random((len(shares), 1))).sum(1)
        return [text[0], likeliest[np.arange(len(drawn)), drawn], likeliest, shares], cut


@dataclass(frozen=True)
class HeldOut:
    """At most `limit` images spread evenly over a split, each under its first caption."""

    images: TokenSplit
    bpe: Bpe
    text_length: int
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

    def batches(self, size: int, world: World, wrong: bool) -> Iterator[tuple[Batch, int | None]]:
        """Batches and their cut captions. Sharded ranks must all run as many batches, so one
        that has none left gets a stand-in, marked by None."""
        own, most = world.share(len(self)), -(-len(self) // world.size)
        for start in range(0, most, size):
            numbers = own[start : start + size]
            captions = [(self.wrong_caption if wrong else self.caption)(n) for n in numbers or [0]]
            text, cut = self.bpe.batch(captions, self.text_length)
            codes = np.stack([self.images[self._index(n)].codes[0, :, 0] for n in numbers or [0]])
            batch = make_batch(torch.from_numpy(text), torch.from_numpy(codes.astype(np.int64)))
            yield batch, cut if numbers else None

    def _index(self, number: int) -> int:
        return number * len(self.images) // len(self)
