"""How well a dVAE does on held-out images: PSNR on argmax codes, both ELBs, and code usage."""

from collections.abc import Iterable

import torch

from pipeline.core.world import World
from pipeline.models.dvae.model import DiscreteVAE, images_of
from pipeline.models.dvae.objective import Likelihood, kl_per_value
from pipeline.models.dvae.relaxation import gumbel_noise, relaxed_sample


def psnr(mean_squared_error: torch.Tensor) -> float:
    """Of the error pooled over a set, so that one blank image cannot make it infinite."""
    return float(10 * torch.log10(255**2 / mean_squared_error))


@torch.no_grad()
def measure_quality(
    dvae: DiscreteVAE,
    batches: Iterable[torch.Tensor],
    likelihood: Likelihood,
    temperature: float,
    dtype: torch.dtype,
    world: World,
) -> dict[str, float]:
    """Both ELBs have a KL weight of 1 and share their noise, so their gap is the relaxation's."""
    sums = torch.zeros(4, dtype=torch.float64, device=dvae.device)
    uses = torch.zeros(dvae.shape.codes, dtype=torch.float64, device=dvae.device)
    for batch in batches:
        images = batch.to(dvae.device)
        logits = dvae.logits(images, dtype)
        codes, noise, kl = logits.argmax(-1), gumbel_noise(logits), kl_per_value(logits, images)
        error = images_of(dvae.statistics_of_codes(codes, dtype)).float() - images
        drawn = dvae.statistics_of_codes((logits + noise).argmax(-1), dtype)
        relaxed = dvae.statistics_of_weights(relaxed_sample(logits, noise, temperature), dtype)
        per_image = [
            torch.ones_like(kl),
            error.square().mean((1, 2, 3)),
            likelihood.log_density(images, drawn) - kl,
            likelihood.log_density(images, relaxed) - kl,
        ]
        sums += torch.stack(per_image).sum(1)
        uses += torch.bincount(codes.flatten(), minlength=len(uses))
    count, squared_error, elb, relaxed_elb = world.sum(sums)
    shares = world.sum(uses) / uses.sum()
    return {
        "psnr": psnr(squared_error / count),
        "elb": float(elb / count),
        "relaxed_elb": float(relaxed_elb / count),
        "codes_used": float((shares > 0).double().mean()),
        "code_perplexity": float(torch.special.entr(shares).sum().exp()),
    }
