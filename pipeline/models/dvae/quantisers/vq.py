"""VQ-VAE's bottleneck (van den Oord et al., 2017), an aid in place of the paper's relaxation.

The decoder always sees one code, as it will in sampling, and no gradient passes through logits.
"""

import torch
import torch.nn.functional as F

from pipeline.models.dvae.tokenizer import likeliest

COMMITMENT = 0.25


def quantise(latents: torch.Tensor, codebook: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The nearest of unit vectors, with the latents' gradient, and the loss that draws them in."""
    codes = likeliest(latents.detach() @ codebook.detach().T)
    nearest = F.embedding(codes, codebook)  # indexing would sum its gradient in any order
    moves_codes = (nearest - latents.detach()).square().mean()
    moves_latents = (latents - nearest.detach()).square().mean()
    return latents + (nearest - latents).detach(), moves_codes + COMMITMENT * moves_latents
