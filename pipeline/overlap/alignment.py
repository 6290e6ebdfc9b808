"""How well two thumbnails' details agree once one is mirrored, scaled and moved onto the other.

An embedding must ignore crops by learning to, and a briefly trained one confuses them with other
pictures. Trying the crops outright settles which of its nearest candidates is a copy.
"""

import torch
from torch.nn import functional

from pipeline.features.blur import blur
from pipeline.overlap.matcher import FAINT, SIDE, warp

REACH = 8  # the largest shift, in pixels of a thumbnail
ZOOMS = [(1.06**power,) * 2 for power in range(-4, 6)]
STRETCHES = [(x, y) for ratio in (2 / 3, 3 / 4, 4 / 3, 3 / 2) for x, y in ((ratio, 1), (1, ratio))]
SCALES = [(sign * x, y) for x, y in ZOOMS + STRETCHES for sign in (1, -1)]


def details(grey: torch.Tensor) -> torch.Tensor:
    """Band-passed and levelled, so that one strong edge such as a horizon does not make a match."""
    band = blur(grey, 0.8) - blur(grey, 2.5)
    return band / (blur(band**2, 3) + FAINT**2).sqrt()


def aligned_correlation(query: torch.Tensor, candidates: torch.Tensor) -> torch.Tensor:
    """For the `details` of one image (1, SIDE, SIDE) and of several (count, 1, SIDE, SIDE)."""
    scales = query.new_tensor(SCALES)
    scaled = warp(query.expand(len(scales), -1, -1, -1), scales, 0, SIDE, "zeros")
    # Every scale at every shift, on every other row and column, which smooth details allow.
    sparse = functional.normalize(scaled[..., ::2, ::2].flatten(1))
    windows = functional.pad(candidates[:, 0], (REACH,) * 4).unfold(1, SIDE, 1).unfold(2, SIDE, 1)
    fits = windows[..., ::2, ::2].flatten(3) @ sparse.T
    down, right, which = torch.unravel_index(fits.flatten(1).argmax(1), fits.shape[1:])

    # Judge the best fit on what the two images then share.
    shift = 2 * (torch.stack([right, down], 1) - REACH) / SIDE
    marked = torch.cat([query, torch.ones_like(query)]).expand(len(candidates), -1, -1, -1)
    moved, inside = warp(marked, scales[which], -shift * scales[which], SIDE, "zeros").unbind(1)
    return functional.cosine_similarity(moved.flatten(1), (candidates[:, 0] * inside).flatten(1))
