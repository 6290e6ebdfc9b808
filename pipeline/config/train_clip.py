"""The `train_clip` section. The paper uses a pretrained CLIP, and so needs only the first keys."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from pipeline.config.base import (
    Count,
    Natural,
    NonNegative,
    Positive,
    Precision,
    Training,
)

HEAD_WIDTH = 32


class TrainClipParams(Training):
    model: str = "ViT-B-32"
    pretrained: str | None = "openai"

    start_from: str | None = None
    width: Count = 384
    image_layers: Count = 8
    text_layers: Count = 6
    patches_per_side: Count = 8
    text_length: Count = 32

    steps: Natural = 20_000
    batch_size: Count = 1024
    learning_rate: Positive = 5e-4
    warmup_steps: Natural = 1000
    decay_steps: Natural = 20_000
    weight_decay: NonNegative = 0.2
    augment: bool = True
    favour_short_captions: Annotated[float, Field(ge=0, le=4)] = 0.0
    muon_rate_factor: Positive | None = None
    precision: Precision = "auto"
    validation_images: Count = 1000

    @model_validator(mode="after")
    def _sizes_fit(self) -> Self:
        if self.width % HEAD_WIDTH:
            raise ValueError(f"width must be a multiple of {HEAD_WIDTH}, the width of a head.")
        if self.start_from is not None and self.pretrained is not None:
            raise ValueError(
                "start_from goes on training a small reranker. Set pretrained to null."
            )
        if self.batch_size < 2:
            raise ValueError("batch_size must be at least 2: the loss contrasts a batch's pairs.")
        return self
