"""The paper's way: a caption's BPE tokens, with BPE dropout in training (section 2.2)."""

import numpy as np

from pipeline.models.prior.readers import CaptionReader


class Reader(CaptionReader):
    @property
    def size(self) -> int:
        return self.bpe.vocabulary_size

    @property
    def fingerprint(self) -> str:
        return self.bpe.fingerprint

    def read(self, caption: str, rng: np.random.Generator | None) -> list[int]:
        # One more than fits, which shows that a caption is cut.
        return self.bpe.encode(caption, self.length + 1, self.bpe_dropout, rng)
