"""The discrete VAE (section 2.1). Callers pass ordinary images: the pixel map lives here."""

import torch
import torch.nn.functional as F

from pipeline.models.dvae.light import LightDecoder, LightEncoder
from pipeline.models.dvae.networks import DvaeDecoder, DvaeEncoder
from pipeline.models.dvae.quantisers import Quantised, Schedule, build_quantiser
from pipeline.models.dvae.shape import DvaeShape
from pipeline.models.dvae.tokenizer import ImageTokenizer

EPSILON = 0.1  # appendix A.3


def map_pixels(images: torch.Tensor) -> torch.Tensor:
    """[0, 255] to [epsilon, 1 - epsilon]."""
    return images.float() * ((1 - 2 * EPSILON) / 255) + EPSILON


def unmap_pixels(mapped: torch.Tensor) -> torch.Tensor:
    return ((mapped - EPSILON) * (255 / (1 - 2 * EPSILON))).clamp(0, 255).round().to(torch.uint8)


def mean_pixels(statistics: torch.Tensor) -> torch.Tensor:
    """The reconstruction from 0 to 1, neither clipped nor rounded, so that it has a gradient."""
    return (statistics[:, :3].sigmoid() - EPSILON) / (1 - 2 * EPSILON)


class DiscreteVAE(ImageTokenizer):
    """Latents and logits are (batch, grid, grid, -1)."""

    shape: DvaeShape

    def __init__(self, shape: DvaeShape) -> None:
        super().__init__()
        self.shape = shape
        encoder = LightEncoder(shape) if shape.light_networks else DvaeEncoder(shape)
        decoder = LightDecoder(shape) if shape.light_networks else DvaeDecoder(shape)
        # Drawn last and listed first: a seed's run depends on both orders.
        self.quantiser, self.encoder, self.decoder = build_quantiser(shape), encoder, decoder
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(
        self, images: torch.Tensor, schedule: Schedule, dtype: torch.dtype = torch.float32
    ) -> tuple[torch.Tensor, Quantised]:
        """A pass of training. Only here is the quantiser in training mode."""
        quantised = self.quantiser.train()(self.latents(images, dtype), schedule)
        return self.statistics(quantised.vectors, dtype), quantised

    def latents(self, images: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        self._check_images(images)
        return self.encoder(map_pixels(images.to(self.device)).to(dtype)).permute(0, 2, 3, 1)

    def logits(self, images: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        return self.quantiser.eval().logits(self.latents(images, dtype))

    def statistics(self, vectors: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        """mu for each channel, then ln b for each if the decoder predicts it."""
        return self.decoder(vectors.permute(0, 3, 1, 2), dtype)

    def statistics_of_codes(self, codes: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        if (vectors := self.quantiser.code_vectors()) is not None:
            return self.statistics(vectors[codes], dtype)
        if self.shape.relaxation_kernel > 1:
            return self.statistics(F.one_hot(codes, self.shape.codes).float(), dtype)
        # A 1x1 convolution of one-hot vectors is a table look-up.
        looked_up = self.code_vectors()[codes] + self.decoder.stem.bias
        return self.decoder.after_stem(looked_up.permute(0, 3, 1, 2), dtype)

    def code_vectors(self) -> torch.Tensor:
        if (vectors := self.quantiser.code_vectors()) is None:
            return self.decoder.stem.weight.transpose(0, 1).flatten(1)
        # The prior reads only directions. A constant coordinate parts vectors that share one.
        lengths = vectors.norm(dim=1)
        return vectors if lengths.allclose(lengths[0]) else F.pad(vectors, (0, 1), value=1.0)

    def _decode(self, codes: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        return unmap_pixels(self.statistics_of_codes(codes, dtype)[:, :3].sigmoid())
