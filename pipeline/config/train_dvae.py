"""The `train_dvae` section (section 2.1 and appendix A)."""

from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator, model_validator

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

RESNET = "timm/resnet18.a1_in1k"
Zoom = Annotated[float, Field(ge=1, le=1.5)]  # images are stored at up to 1.5 times their size


class CosineCodebook(Section):
    latent_size: Annotated[int, Field(ge=2)] = 8
    logit_scale: Positive = 60
    autoencoder_steps: Natural = 0
    autoencoder_noise: NonNegative = 0.05
    straight_through: bool = False  # the nearest code, as in VQ-VAE, in place of the relaxation


class LightNetworks(Section):
    """Each group is [width, resblocks]."""

    encoder: Annotated[list[tuple[Count, Natural]], Field(min_length=1)] = [(48, 1), (96, 2)]
    decoder: list[tuple[Count, Natural]] = [(128, 2), (64, 1), (32, 1)]

    @model_validator(mode="after")
    def _halves_meet(self) -> "LightNetworks":
        if len(self.decoder) != len(self.encoder) + 1:
            raise ValueError(
                f"the decoder needs one group more than the encoder, so {len(self.encoder) + 1} "
                f"and not {len(self.decoder)}."
            )
        return self


class FrechetFeatures(Section):
    """As `features`, `weights` and `feature_size` of the `evaluate` section."""

    features: str = RESNET
    weights: str | None = None
    feature_size: Count | None = None


class TrainDvaeParams(Training):
    steps: Natural = 3_000_000
    batch_size: Count = 512
    validation_images: Count = 4096
    precision: Precision = "float16"
    start_from: str | None = None
    pretrained: Annotated[str, Field(min_length=1)] | None = None
    pretrained_licence: str | None = None
    augment: bool = True
    zoom: tuple[Zoom, Zoom] = (9 / 8, 12 / 8)
    enough_images: Natural = 0
    frechet: FrechetFeatures | None = None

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
    light_networks: LightNetworks | None = None
    loss_features: str = RESNET
    loss_weights: str | None = None
    perceptual_weight: NonNegative = 0.0
    perceptual_start: Natural = 0
    adversarial_weight: NonNegative = 0.0
    adversarial_start: Natural = 1000
    discriminator_width: Count = 64
    discriminator_learning_rate: Positive = 5e-4

    @field_validator("zoom")
    @classmethod
    def _is_a_range(cls, zoom: tuple[float, float]) -> tuple[float, float]:
        if zoom[0] > zoom[1]:
            raise ValueError("must give the smaller factor first.")
        return zoom

    @field_validator("pretrained")
    @classmethod
    def _is_the_only_origin(cls, pretrained: str | None, info: ValidationInfo) -> str | None:
        if pretrained and info.data.get("start_from"):
            raise ValueError("takes the dVAE's place, so set train_dvae.start_from to null.")
        return pretrained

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
    def autoencoder_steps(self) -> int:
        """Given weights already have a codebook, which a second k-means would throw away."""
        codebook = self.cosine_codebook
        return codebook.autoencoder_steps if codebook and self.start_from is None else 0

    @property
    def downsampling(self) -> int:
        """Pixels along one side of a grid position. A VQGAN's is checked when it is read."""
        if self.pretrained:
            return 1
        if self.light_networks:
            return 1 << len(self.light_networks.decoder)
        return self.patch_size << (self.groups - 1)
