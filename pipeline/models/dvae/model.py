"""The discrete VAE (section 2.1). Callers pass ordinary images: the pixel map lives here."""

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.models.dvae.light import LightDecoder, LightEncoder
from pipeline.models.dvae.logit_laplace import map_pixels, unmap_pixels
from pipeline.models.dvae.networks import DvaeDecoder, DvaeEncoder
from pipeline.models.dvae.shape import DvaeShape
from pipeline.models.dvae.tokenizer import ImageTokenizer


class DiscreteVAE(ImageTokenizer):
    """Latents and logits are (batch, grid, grid, -1)."""

    shape: DvaeShape

    def __init__(self, shape: DvaeShape) -> None:
        super().__init__()
        self.shape = shape
        self.encoder = LightEncoder(shape) if shape.light_networks else DvaeEncoder(shape)
        self.decoder = LightDecoder(shape) if shape.light_networks else DvaeDecoder(shape)
        self.codebook = (
            nn.Parameter(F.normalize(torch.randn(shape.codes, shape.latent_size), dim=-1))
            if shape.latent_size
            else None
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def latents(self, images: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        """The encoder's output: the logits, or unit vectors where there is a cosine codebook."""
        self._check_images(images)
        mapped = map_pixels(images.to(self.device)).to(dtype)
        output = self.encoder(mapped).permute(0, 2, 3, 1)
        return output if self.codebook is None else F.normalize(output, dim=-1)

    def logits(self, images: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        latents = self.latents(images, dtype)
        if self.codebook is None:
            return latents
        return latents @ (self.shape.logit_scale * F.normalize(self.codebook, dim=-1)).T

    def statistics_of_latents(self, latents: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        """mu for each channel, then ln b for each if the decoder predicts it."""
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

    def code_vectors(self) -> torch.Tensor:
        if self.codebook is not None:
            return F.normalize(self.codebook, dim=-1)
        return self.decoder.stem.weight.transpose(0, 1).flatten(1)

    def _decode(self, codes: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        return images_of(self.statistics_of_codes(codes, dtype))


def images_of(statistics: torch.Tensor) -> torch.Tensor:
    return unmap_pixels(statistics[:, :3].sigmoid())
