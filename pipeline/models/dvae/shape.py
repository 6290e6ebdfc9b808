"""The dVAE's dimensions. The defaults are those of OpenAI's release."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class DvaeShape:
    image_size: int = 256
    codes: int = 8192
    width: int = 256
    groups: int = 4
    blocks_per_group: int = 2
    decoder_stem_width: int = 128
    pooling: str = "max"
    relaxation_kernel: int = 1
    # Aids for short training, which the paper does not have.
    patch_size: int = 1
    branch_gain: float | None = None
    latent_size: int | None = None  # of a code's vector, unless that is one-hot
    logit_scale: float = 60.0
    light_networks: dict[str, list[list[int]]] | None = None  # each half's [width, blocks] groups
    quantiser: str = "gumbel"
    quantiser_options: dict[str, Any] = field(default_factory=dict)

    @property
    def grid(self) -> int:
        if self.light_networks:
            return self.image_size >> len(self.light_networks["decoder"])
        return self.image_size // self.patch_size >> (self.groups - 1)

    @property
    def group_widths(self) -> list[int]:
        return [self.width << group for group in range(self.groups)]

    @property
    def gain(self) -> float:
        return self.branch_gain or 1 / (self.groups * self.blocks_per_group) ** 2


@dataclass(frozen=True)
class VqganShape:
    image_size: int
    grid: int
    codes: int
