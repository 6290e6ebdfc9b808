"""How well a reranker finds a caption's image among those of a split."""

from dataclasses import dataclass
from pathlib import Path

import torch

from pipeline.config.train_clip import TrainClipParams
from pipeline.core.images import to_tensor
from pipeline.core.world import World
from pipeline.data.augment import centre_crop
from pipeline.data.shards import Split
from pipeline.models.clip.contrastive import contrastive_loss
from pipeline.models.clip.reranker import Reranker
from pipeline.numerics.precision import autocast, resolve_precision

BATCH_SIZE = 128


@dataclass(frozen=True)
class RetrievalValidation:
    """Every rank calls its methods together."""

    reranker: Reranker
    params: TrainClipParams
    data: Path
    image_size: int
    world: World

    def validate(self, step: int) -> dict[str, float]:
        return {f"val_{name}": value for name, value in self.quality("val").items()}

    @torch.no_grad()
    def quality(self, split: str) -> dict[str, float]:
        """On images spread evenly over the split, each with its first caption."""
        reranker, world, pairs = self.reranker, self.world, Split(self.data, split)
        dtype = resolve_precision(self.params.precision, world.device)
        count = min(self.params.validation_images, len(pairs))
        records = [pairs[index * len(pairs) // count] for index in range(count)]
        captions = [record.captions[0] for record in records]
        starts, own = range(0, count, BATCH_SIZE), []
        for batch in world.share(len(starts)):
            rows = slice(starts[batch], starts[batch] + BATCH_SIZE)
            crops = to_tensor([centre_crop(r.image(), self.image_size) for r in records[rows]])
            with autocast(reranker.device, dtype):
                both = reranker.embed_images(crops), reranker.embed_texts(captions[rows])
            own.append(torch.stack(both, 1).cpu())
        images, texts = torch.cat([batch for part in world.gather(own) for batch in part]).unbind(1)
        loss = contrastive_loss(images, texts, reranker.clip.logit_scale.cpu(), count, World())
        ranks = ranks_of_matches(texts @ images.T, captions)
        return {
            "loss": float(loss),
            "recall_at_1": float((ranks < 1).double().mean()),
            "recall_at_5": float((ranks < 5).double().mean()),
            "images": count,
            "captions_cut": reranker.tokenize(captions)[1],
        }


def ranks_of_matches(scores: torch.Tensor, captions: list[str]) -> torch.Tensor:
    """For each caption, how many wrong images score at least as high as its best right one."""
    numbers = {caption: number for number, caption in enumerate(captions)}
    labels = torch.tensor([numbers[caption] for caption in captions])
    right = labels[:, None] == labels
    best = scores.masked_fill(~right, -torch.inf).amax(1, keepdim=True)
    return (~(scores < best) & ~right).sum(1)
