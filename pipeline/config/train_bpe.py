"""The `train_bpe` section."""

from typing import Annotated

from pydantic import Field

from pipeline.config.base import Count, Section


class TrainBpeParams(Section):
    start_from: str | None = None
    vocabulary_size: Annotated[int, Field(ge=256)] = 16384
    min_count: Count = 2
    max_words: Annotated[int, Field(ge=1000)] = 2_000_000
