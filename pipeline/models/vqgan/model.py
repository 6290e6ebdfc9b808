"""A published VQGAN (Esser et al., 2021) in the dVAE's place. It is never trained here."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from pipeline.core.errors import TesseraError
from pipeline.models.dvae.shape import VqganShape
from pipeline.models.dvae.tokenizer import ImageTokenizer
from pipeline.numerics.precision import autocast

MAX_CODES = 1 << 16  # codes are stored in 16 bits


@dataclass(frozen=True)
class Provenance:
    origin: str
    family: str  # diffusers, taming or llamagen
    licence: str | None


class VqganNetwork(nn.Module):
    """One family's layers. They work on pixels in that family's own range."""

    config: dict[str, Any]  # what rebuilds the layers, as JSON

    def latents(self, pixels: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def code_vectors(self) -> torch.Tensor:
        raise NotImplementedError

    def pixels(self, vectors: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def logits(self, latents: torch.Tensor) -> torch.Tensor:
        """Minus the squared distance to each code, up to a constant for each position."""
        codebook = self.code_vectors()
        return 2 * latents.permute(0, 2, 3, 1) @ codebook.T - codebook.square().sum(1)


class Vqgan(ImageTokenizer):
    shape: VqganShape
    black: torch.Tensor  # the network's value for black, 0 or -1. White is 1
    range_is_known = False

    def __init__(self, network: VqganNetwork, provenance: Provenance, shape: VqganShape) -> None:
        super().__init__()
        self.network = network.eval().requires_grad_(False)
        self.provenance, self.shape = provenance, shape
        # A tensor, so that the fingerprint of the weights covers the pixel map too.
        self.register_buffer("black", torch.tensor(-1.0))

    def summary(self) -> str:
        shape, origin = self.shape, self.provenance.origin
        return (
            f"{origin} ({self.provenance.family}) takes the dVAE's place: {shape.grid} x "
            f"{shape.grid} codes out of {shape.codes:,}, pixels from {self.black:g} to 1."
        )

    def logits(self, images: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        self._check_images(images)
        pixels = images.to(self.device) / 255 * (1 - self.black) + self.black
        with autocast(self.device, _safe(dtype)):
            latents = self.network.latents(pixels)
        return self.network.logits(latents.float())

    def code_vectors(self) -> torch.Tensor:
        return self.network.code_vectors()

    def _decode(self, codes: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        with autocast(self.device, _safe(dtype)):
            pixels = self.network.pixels(self.code_vectors()[codes].permute(0, 3, 1, 2))
        shares = (pixels.float() - self.black) / (1 - self.black)
        return (shares * 255).clamp(0, 255).round().to(torch.uint8)


def _safe(dtype: torch.dtype) -> torch.dtype:
    """Published weights were not trained to stay within float16's range."""
    return torch.float32 if dtype == torch.float16 else dtype


@torch.no_grad()
def measure_shape(network: VqganNetwork, image_size: int, origin: str) -> VqganShape:
    """By encoding and decoding an image: a config's `resolution` says nothing of the grid."""
    codes = len(network.code_vectors())
    if codes > MAX_CODES:
        raise TesseraError(
            f"train_dvae.pretrained: {origin} has {codes:,} codes, and at most {MAX_CODES:,} can "
            "be stored. Choose another VQGAN."
        )
    one_code = network.code_vectors()[0][None, :, None, None]
    factor = network.pixels(one_code.expand(1, -1, 2, 2)).shape[-1] // 2
    if image_size % factor:
        raise TesseraError(
            f"data.image_size ({image_size}) must be a multiple of {factor}, by which {origin} "
            f"shrinks it. Use {-(-image_size // factor) * factor}."
        )
    grid = network.latents(torch.zeros(1, 3, image_size, image_size)).shape[-1]
    return VqganShape(image_size, grid, codes)
