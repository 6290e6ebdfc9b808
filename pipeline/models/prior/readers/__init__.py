"""Ways to read captions. Each file here is one, with a class `Reader`, and a new file adds one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from pipeline.core.plugins import plugin
from pipeline.data.bpe import Bpe
from pipeline.data.padding import padded


@dataclass(frozen=True)
class CaptionReader(ABC):
    """From captions to what stands at the prior's text positions: ids, or vectors.

    The prior embeds ids and learns to predict them. Vectors it only projects to its width.
    """

    bpe: Bpe  # the project's
    length: int
    bpe_dropout: float = 0.0
    gives_vectors: ClassVar[bool] = False

    @property
    @abstractmethod
    def size(self) -> int:
        """How many ids there are, or how long a vector is."""

    @abstractmethod
    def read(self, caption: str, rng: np.random.Generator | None) -> Any:
        """A list or array of each position's id or vector. Only training gives an `rng`."""

    @property
    def fingerprint(self) -> str:
        """A prior refuses a reader with another than it was trained with."""
        return f"{type(self).__module__.rpartition('.')[2]}-{self.size}"

    def __call__(
        self, captions: Sequence[str], rng: np.random.Generator | None = None
    ) -> tuple[torch.Tensor, int]:
        """The captions' text, and how many were cut. An empty one is all pads, as in guidance."""
        rows = [self.read(caption, rng)[: None if caption else 0] for caption in captions]
        text, cut = padded(rows, self.length, (self.size,) if self.gives_vectors else ())
        return torch.from_numpy(text), cut


def caption_reader(name: str, bpe: Bpe, length: int, bpe_dropout: float = 0.0) -> CaptionReader:
    module = plugin(__name__, name, "train_prior.caption_reader")
    reader: CaptionReader = module.Reader(bpe, length, bpe_dropout)
    return reader
