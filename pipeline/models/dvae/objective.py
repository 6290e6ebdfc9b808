"""The first term of the dVAE's ELB (section 2.1 and appendix A.2), in nats for each pixel value."""

from dataclasses import dataclass

import torch

from pipeline.models.dvae.logit_laplace import LOG_DENSITIES, map_pixels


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
