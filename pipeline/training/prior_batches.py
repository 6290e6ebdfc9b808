"""The prior's batches: a caption and a view of each image, with BPE dropout (appendix B.2)."""

from dataclasses import dataclass

import numpy as np
import torch

from pipeline.config.train_prior import TrainPriorParams
from pipeline.data.tokens import TokenSplit
from pipeline.models.prior.batch import TokenBatch, make_batch
from pipeline.models.prior.readers import CaptionReader
from pipeline.training.batches import Order, draw_pair


@dataclass(frozen=True)
class TrainingBatches:
    images: TokenSplit
    order: Order
    reader: CaptionReader
    params: TrainPriorParams

    def __call__(self, step: int) -> tuple[list[TokenBatch], int]:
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
        text, cut = self.reader([caption], rng)
        likeliest = image.codes[view].astype(np.int64)
        if image.shares is None:
            return [text[0].numpy(), likeliest[:, 0]], cut
        shares = image.shares[view].astype(np.float32)
        shares /= shares.sum(1, keepdims=True)
        drawn = (shares.cumsum(1)[:, :-1] < rng.random((len(shares), 1))).sum(1)
        return [text[0].numpy(), likeliest[np.arange(len(drawn)), drawn], likeliest, shares], cut
