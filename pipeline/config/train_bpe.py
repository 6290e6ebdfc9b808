"""The `train_bpe` section."""

from typing import Annotated

from pydantic import Field

from pipeline.config.base import Count, Section


class TrainBpeParams(Section):
    start_from: str | None = None  # an exported model whose BPE is reused, for fine-tuning
    vocabulary_size: Annotated[int, Field(ge=256)] = 16384  # at most; 256 of them are the bytes
    min_count: Count = 2  # a pair seen less often is not merged
    # different words counted at once, which bounds memory
    max_words: Annotated[int, Field(ge=1000)] = 2_000_000
