"""The `train_prior` section (sections 2.2, 2.4 and 2.5, and appendices B, D and E)."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pipeline.config.base import (
    Compile,
    Count,
    Decay,
    Natural,
    NonNegative,
    Positive,
    Precision,
    Section,
    Share,
    Training,
)
from pipeline.config.shape import PriorShape


class PlateauParams(Section):
    window: Count = 10_000
    tolerance: Decay = 0.001
    max_halvings: Natural = 5


class GradientScaling(Section):
    """Scales are these powers of two times the number of ranks."""

    mode: Literal["per_resblock", "global"] = "per_resblock"
    initial_log2: float = 13
    min_log2: float = 7
    max_log2: float = 24
    doubling_steps: Count = 1000
    backoff_window: Natural = 125
    divisor: Positive | None = None

    @model_validator(mode="after")
    def _starts_within_its_range(self) -> Self:
        if not self.min_log2 <= self.initial_log2 <= self.max_log2:
            raise ValueError("initial_log2 must lie between min_log2 and max_log2.")
        return self


class Compression(Section):
    rank: Count | None = 896
    q_policy: Literal["fixed", "warm_start", "resample"] = "fixed"
    error_feedback: bool = True
    error_update: Literal["local", "mean"] = "local"  # the paper's rule is `mean`
    epsilon: NonNegative = 1e-6
    p_divisor: Positive = 4
    q_divisor: Positive = 4

    def shard_rank(self, shards: int, rows: int, columns: int) -> int:
        """Each GPU takes its part of the rank, up to the full rank of its shard."""
        assert self.rank is not None
        return min(self.rank // shards, rows, columns)


class TrainPriorParams(Training):
    steps: Natural = 430_000
    batch_size: Count = 1024
    accumulation_steps: Count = 1
    validation_images: Count = 8192
    preview_captions: Natural = 0
    start_from: str | None = None

    text_length: Count = 256
    width: Count = 3968
    layers: Count = 64
    heads: Count = 62
    attention: Literal["sparse", "dense"] = "sparse"
    last_mask: Literal["convolutional", "row", "dense"] = "convolutional"
    kernel: Count = 11
    pads: Literal["learned", "masked"] = "learned"
    token_shift: bool = False
    code_embedding: Literal["learned", "codebook"] = "learned"

    text_loss_weight: NonNegative = 1 / 8
    image_loss_weight: NonNegative = 7 / 8
    bpe_dropout: Share = 0.1
    caption_dropout: Decay = 0.0
    dropout: Decay = 0.0
    favour_short_captions: Annotated[float, Field(ge=0, le=4)] = 0.0

    learning_rate: Positive = 4.5e-4
    warmup_steps: Natural = 5000
    plateau: PlateauParams = PlateauParams()
    decay_steps: Count | None = None
    decay_curve: Literal["cosine", "trapezoid"] = "cosine"
    muon_rate_factor: Positive | None = None
    muon_momentum: Decay = 0.9
    betas: tuple[Decay, Decay] = (0.9, 0.96)
    epsilon: Positive = 1e-8
    weight_decay: NonNegative = 4.5e-2
    clip_norm: Positive = 4.0
    variance_clip: Annotated[float, Field(gt=0, le=15)] = 5.0
    average_every: Count = 25
    average_decay: Decay = 0.99

    compile: Compile = "auto"
    activation_checkpointing: bool = True
    precision: Precision = "float16"
    master_weights: bool = False
    moments: Literal["16bit", "float32"] = "16bit"
    gradient_scaling: GradientScaling = GradientScaling()
    compression: Compression = Compression()

    @property
    def uses_codebook(self) -> bool:
        """Given weights already have their tables, which go on as learned ones."""
        return self.code_embedding == "codebook" and self.start_from is None

    def shape(self, text_vocabulary: int, codes: int, grid: int) -> PriorShape:
        own = self.model_dump(include=set(PriorShape.__dataclass_fields__))
        return PriorShape(text_vocabulary=text_vocabulary, codes=codes, grid=grid, **own)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.width % self.heads:
            raise ValueError(f"width ({self.width}) must be a multiple of heads ({self.heads}).")
        if self.kernel % 2 == 0:
            raise ValueError(f"kernel must be odd: use {self.kernel - 1} or {self.kernel + 1}.")
        if self.text_loss_weight == self.image_loss_weight == 0:
            raise ValueError("text_loss_weight and image_loss_weight are both 0. Raise one.")
        if self.precision in ("bfloat16", "auto") and not self.master_weights:
            raise ValueError(
                f"precision {self.precision} needs master_weights: true, "
                "since most updates are too small to change a bfloat16 weight."
            )
        return self
