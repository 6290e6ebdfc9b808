"""The cosine between each image and its caption under a contrastive model."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from pipeline.config.evaluate import Judge
from pipeline.core.errors import TesseraError
from pipeline.features.extraction import Reader
from pipeline.features.streams import Batch

if TYPE_CHECKING:
    from pipeline.models.clip.reranker import Reranker

CLIP = "clip"


def judge_name(judge: Judge | None) -> str:
    return (
        re.sub(r"\W", "_", f"{judge.model}_{Path(judge.pretrained).stem}") if judge else "reranker"
    )


def load_judge(judge: Judge, key: str) -> "Reranker":
    from pipeline.models.clip.pretrained import load_pretrained

    try:
        return load_pretrained(judge.model, judge.pretrained)
    except TesseraError as error:
        message = re.sub(r"^train_clip\.\w+|, or null to train[^.]*", "", str(error))
        raise TesseraError(key + message) from None


def clip_reader(model: "Reranker") -> Reader:
    def read(batch: Batch) -> torch.Tensor:
        cosines = torch.full((len(batch.images),), torch.nan)
        if rows := [row for row, caption in enumerate(batch.captions) if caption.strip()]:
            height, width = batch.images.shape[-2:]
            side = min(height, width)
            squares = batch.images[rows].narrow(2, (height - side) // 2, side)
            images = model.embed_images(squares.narrow(3, (width - side) // 2, side))
            texts = model.embed_texts([batch.captions[row] for row in rows])
            cosines[rows] = (images * texts).sum(1).cpu()
        return cosines

    return read
