"""What a person watches while the prior trains: samples, gradient scales and exponents."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw

from pipeline.config.shape import PriorShape
from pipeline.core.images import grid, to_pil
from pipeline.data.bpe import Bpe
from pipeline.models.dvae.store import load_dvae
from pipeline.models.prior.model import Prior
from pipeline.models.prior.sampler import Sampling, sample_codes
from pipeline.numerics.gradient_scaling import EXPONENTS

PREVIEW_CANDIDATES = 4
BIN_NAMES = ["zero", *(f"2e{exponent}" for exponent in EXPONENTS), "nonfinite"]
CELL, MARGIN = 12, 28  # pixels of the exponent map


def preview(
    shape: PriorShape,
    weights: Iterable[tuple[str, torch.Tensor]],
    bpe: Bpe,
    dvae: Path,
    captions: Sequence[str],
    dtype: torch.dtype,
) -> Image.Image:
    """A column of samples for each caption, from the same random numbers every time."""
    with torch.device("meta"):
        prior = Prior(shape)
    prior.load_state_dict(dict(weights), assign=True)
    text = torch.from_numpy(bpe.batch(captions, shape.text_length)[0])
    size = (len(captions), PREVIEW_CANDIDATES, shape.image_length)
    uniforms = torch.rand(size, generator=torch.Generator().manual_seed(0))
    codes = sample_codes(prior.requires_grad_(False), text, uniforms, Sampling(), dtype=dtype)
    decoder = load_dvae(dvae, codes.device)
    rows = [decoder.decode(row.view(-1, shape.grid, shape.grid)) for row in codes.unbind(1)]
    return grid(to_pil(torch.cat(rows)), columns=len(captions))


def scaling_figures(
    scales: Sequence[float], exponents: Mapping[int, torch.Tensor]
) -> dict[str, float]:
    """Every resblock's scale and share of zeros, and the whole model's histogram of exponents."""
    shares = _shares(exponents)
    return {
        **{f"log2_gradient_scale/{i:03d}": math.log2(scale) for i, scale in enumerate(scales)},
        **{f"zero_gradients/{i:03d}": float(row[0]) for i, row in enumerate(shares)},
        **{
            f"gradient_exponents/{name}": float(share)
            for name, share in zip(BIN_NAMES, shares.mean(0), strict=True)
        },
    }


def exponent_map(exponents: Mapping[int, torch.Tensor]) -> Image.Image:
    """A histogram for each resblock, first at the top, darker where more values lie."""
    shares = _shares(exponents)
    shades = 255 * (1 - np.sqrt(shares / shares.max(1, keepdims=True)))
    cells = Image.fromarray(shades.astype(np.uint8).repeat(CELL, 0).repeat(CELL, 1))
    sheet = Image.new("L", (cells.width + 2 * MARGIN, cells.height + MARGIN), 224)
    sheet.paste(cells, (MARGIN, 0))
    pen = ImageDraw.Draw(sheet)
    labels = {1 + EXPONENTS.index(exponent): f"2^{exponent}" for exponent in range(-20, 15, 5)}
    for column, label in {0: "0", **labels, len(EXPONENTS) + 1: "inf"}.items():
        pen.text((MARGIN + (column + 0.5) * CELL, cells.height + 6), label, 0, anchor="mt")
    for row in range(len(shares)):
        pen.text((MARGIN - 4, (row + 0.5) * CELL), str(row), 0, anchor="rm")
    return sheet


def _shares(exponents: Mapping[int, torch.Tensor]) -> np.ndarray:
    counts = torch.stack([exponents[index] for index in sorted(exponents)]).cpu().numpy()
    return np.asarray(counts / counts.sum(1, keepdims=True))
