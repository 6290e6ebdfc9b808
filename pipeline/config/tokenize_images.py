"""The `tokenize_images` section (section 2.2 and Listing 2)."""

from typing import Annotated, Literal

from pydantic import Field

from pipeline.config.base import Count, Natural, Precision, Section


class TokenizeImagesParams(Section):
    augment: bool = True
    views: Count = 2
    flip: bool = False  # every second view is mirrored, which Listing 2 never does
    codes: Literal["argmax", "sampled"] = "argmax"
    sampled_top_k: Annotated[int, Field(ge=2)] = 8
    batch_size: Count = 32
    shard_size: Count = 10_000
    precision: Precision = "float16"
    loader_workers: Natural = 4
