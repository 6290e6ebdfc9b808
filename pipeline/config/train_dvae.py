"""The `train_dvae` section (section 2.1 and appendix A)."""

from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from pipeline.config.base import (
    Count,
    Decay,
    Natural,
    NonNegative,
    Positive,
    Precision,
    Section,
    Training,
)


class CosineCodebook(Section):
    latent_size: Annotated[int, Field(ge=2)] = 8
    logit_scale: Positive = 60
    autoencoder_steps: Natural = 0
    autoencoder_noise: NonNegative = 0.05


class TrainDvaeParams(Training):
    steps: Natural = 3_000_000
    batch_size: Count = 512
    validation_images: Count = 4096
    precision: Precision = "float16"
    start_from: str | None = None
    augment: bool = True

    codes: Annotated[int, Field(ge=2, le=65536)] = 8192
    width: Annotated[int, Field(ge=4, multiple_of=4)] = 256
    groups: Count = 4
    blocks_per_group: Count = 2
    decoder_stem_width: Count = 128
    pooling: Literal["max", "average"] = "max"
    relaxation_kernel: Literal[1, 3] = 1
    likelihood: Literal["logit_laplace", "l1", "l2"] = "logit_laplace"

    kl_weight: NonNegative = 6.6
    kl_weight_steps: Natural = 5000
    temperature_start: Positive = 1.0
    temperature_end: Positive = 1 / 16
    temperature_steps: Natural = 150_000
    temperature_curve: Literal["cosine", "linear"] = "cosine"
    learning_rate_start: Positive = 1e-4
    learning_rate_end: NonNegative = 1.25e-6
    learning_rate_steps: Natural = 1_200_000

    betas: tuple[Decay, Decay] = (0.9, 0.999)
    epsilon: Positive = 1e-8
    weight_decay: NonNegative = 1e-4
    average_decay: Decay = 0.999

    patch_size: Count = 1
    branch_gain: Positive | None = None
    cosine_codebook: CosineCodebook | None = None
    min_log_scale: float | None = None
    muon_rate_factor: Positive | None = None

    @field_validator("pooling")
    @classmethod
    def _has_a_place(cls, pooling: str, info: ValidationInfo) -> str:
        if pooling != "max" and info.data.get("groups") == 1:
            raise ValueError(
                "changes nothing, as one group has no pooling layer. To compare poolings on the "
                "same grid, set train_dvae.groups to 2 and halve train_dvae.patch_size."
            )
        return pooling

    @property
    def downsampling(self) -> int:
        """Pixels along one side of a grid position."""
        return self.patch_size << (self.groups - 1)
