"""The likelihood in the dVAE's ELB, in nats for each pixel value (section 2.1 and appendix A)."""

import math
from dataclasses import dataclass

import torch

from pipeline.models.dvae.model import map_pixels


def logit_laplace(x: torch.Tensor, mu: torch.Tensor, log_scale: torch.Tensor) -> torch.Tensor:
    """The logarithm of equation 2. The two below are what it replaces."""
    distance = (torch.logit(x) - mu).abs()
    return -distance * torch.exp(-log_scale) - log_scale - torch.log(2 * x * (1 - x))


def laplace(x: torch.Tensor, mu: torch.Tensor, log_scale: torch.Tensor) -> torch.Tensor:
    return -(x - mu.sigmoid()).abs() * torch.exp(-log_scale) - log_scale - math.log(2)


def gaussian(x: torch.Tensor, mu: torch.Tensor, log_scale: torch.Tensor) -> torch.Tensor:
    standardised = (x - mu.sigmoid()) * torch.exp(-log_scale)
    return -standardised.square() / 2 - log_scale - math.log(2 * math.pi) / 2


LOG_DENSITIES = {"logit_laplace": logit_laplace, "l1": laplace, "l2": gaussian}


@dataclass(frozen=True)
class Likelihood:
    name: str = "logit_laplace"
    min_log_scale: float | None = None

    def log_density(self, images: torch.Tensor, statistics: torch.Tensor) -> torch.Tensor:
        """The mean over each image's pixel values."""
        mu, log_scale = statistics[:, :3], statistics[:, 3:]
        if not log_scale.numel():  # the light decoder predicts none
            log_scale = mu.new_full((), self.min_log_scale or 0.0)
        elif self.min_log_scale is not None:
            # Flat backgrounds otherwise drive the scale to zero and take all of the gradient.
            log_scale = self.min_log_scale + torch.nn.functional.softplus(log_scale)
        pixels = map_pixels(images.to(statistics.device))
        return LOG_DENSITIES[self.name](pixels, mu, log_scale).mean((1, 2, 3))
