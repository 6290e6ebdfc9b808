"""How well two thumbnails' details agree once one is mirrored, scaled and moved onto the other.

An embedding must ignore crops by learning to, and a briefly trained one confuses them with other
pictures. Trying the crops outright settles which of its nearest candidates is a copy.
"""

import torch
from torch.nn import functional

from pipeline.evaluation.blur import blur
from pipeline.evaluation.matcher import FAINT, SIDE, warp

PATCH = 18  # the query's centre, which may lie anywhere in the candidate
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
    patches = warp(query.expand(len(scales), -1, -1, -1), scales * PATCH / SIDE, 0, PATCH)
    patches = functional.normalize(patches.flatten(1)).view_as(patches)
    energy = functional.conv2d(candidates**2, torch.ones_like(patches[:1]))
    fits = functional.conv2d(candidates, patches) / (energy + 1e-6).sqrt()
    which, top, left = torch.unravel_index(fits.flatten(1).argmax(1), fits.shape[1:])

    # Judge the best fit on all that the two images then share.
    centre = (2 * torch.stack([left, top], 1) + PATCH) / SIDE - 1
    marked = torch.cat([query, torch.ones_like(query)]).expand(len(candidates), -1, -1, -1)
    moved, inside = warp(marked, scales[which], -centre * scales[which], SIDE, "zeros").unbind(1)
    return functional.cosine_similarity(moved.flatten(1), (candidates[:, 0] * inside).flatten(1))
