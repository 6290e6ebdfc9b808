"""The discrete VAE (section 2.1). Callers pass ordinary images: the pixel map lives here."""

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.core.errors import TesseraError
from pipeline.models.dvae.logit_laplace import map_pixels, unmap_pixels
from pipeline.models.dvae.networks import Decoder, DvaeShape, Encoder


class DiscreteVAE(nn.Module):
    """Images are uint8 (batch, 3, size, size); latents and logits are (batch, grid, grid, -1)."""

    def __init__(self, shape: DvaeShape) -> None:
        super().__init__()
        self.shape = shape
        self.encoder = Encoder(shape)
        self.decoder = Decoder(shape)
        self.codebook = (
            nn.Parameter(F.normalize(torch.randn(shape.codes, shape.latent_size), dim=-1))
            if shape.latent_size
            else None
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def device(self) -> torch.device:
        return self.encoder.stem.weight.device

    def latents(self, images: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        """The encoder's output: the logits, or unit vectors where there is a cosine codebook."""
        size = self.shape.image_size
        if images.dtype != torch.uint8 or images.shape[1:] != (3, size, size):
            raise TesseraError(
                f"the dVAE takes uint8 images of shape (batch, 3, {size}, {size}), "
                f"not {images.dtype} of shape {tuple(images.shape)}."
            )
        mapped = map_pixels(images.to(self.device)).to(dtype)
        output = self.encoder(mapped).permute(0, 2, 3, 1)
        return output if self.codebook is None else F.normalize(output, dim=-1)

    def logits(self, images: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        latents = self.latents(images, dtype)
        if self.codebook is None:
            return latents
        return latents @ (self.shape.logit_scale * F.normalize(self.codebook, dim=-1)).T

    def statistics_of_latents(self, latents: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        """Six maps: mu for each channel, then ln b."""
        return self.decoder(latents.permute(0, 3, 1, 2), dtype)

    def statistics_of_weights(self, weights: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        """Decode a mixture of codes at each position."""
        if self.codebook is not None:
            weights = weights @ F.normalize(self.codebook, dim=-1)
        return self.statistics_of_latents(weights, dtype)

    def statistics_of_codes(self, codes: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        if self.codebook is not None:
            return self.statistics_of_latents(F.normalize(self.codebook, dim=-1)[codes], dtype)
        if self.shape.relaxation_kernel > 1:
            return self.statistics_of_weights(F.one_hot(codes, self.shape.codes).float(), dtype)
        # A 1x1 convolution of one-hot vectors is a table look-up.
        stem = self.decoder.stem
        looked_up = stem.weight.flatten(1).T[codes] + stem.bias
        return self.decoder.after_stem(looked_up.permute(0, 3, 1, 2), dtype)

    @torch.no_grad()
    def encode(self, images: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        return self.logits(images, dtype).argmax(-1)

    @torch.no_grad()
    def decode(self, codes: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        grid, count = self.shape.grid, self.shape.codes
        if codes.is_floating_point() or codes.shape[1:] != (grid, grid):
            raise TesseraError(
                f"the dVAE takes integer codes of shape (batch, {grid}, {grid}), "
                f"not {codes.dtype} of shape {tuple(codes.shape)}."
            )
        codes = codes.to(self.device, torch.long)
        if codes.numel() and not 0 <= codes.min() <= codes.max() < count:
            raise TesseraError(f"this dVAE's codes run from 0 to {count - 1}.")
        return images_of(self.statistics_of_codes(codes, dtype))


def images_of(statistics: torch.Tensor) -> torch.Tensor:
    return unmap_pixels(statistics[:, :3].sigmoid())
