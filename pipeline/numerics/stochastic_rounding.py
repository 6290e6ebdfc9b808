"""Stochastic rounding, so that an update smaller than a 16-bit number's last place still counts.

At the paper's final rate, rounding to nearest would drop most updates of a float16 weight.
"""

import math

import torch

FLOAT16 = (10, 2.0**-14)  # the significand's bits, and the smallest normal number
NOISE_BITS = 13  # what float32 has beyond a significand of 10 bits


def round_stochastically(
    values: torch.Tensor, significand_bits: int, smallest_normal: float, seed: int
) -> torch.Tensor:
    """Move each float32 value to one of its two neighbours in the format, with no bias."""
    least_exponent = (127 + int(math.log2(smallest_normal))) << 23
    exponents = (values.view(torch.int32) & 0x7F800000).clamp_(min=least_exponent)
    last_place = exponents.sub_(significand_bits << 23).view(torch.float32)
    steps = (values / last_place).add_(_noise(values, seed), alpha=2.0**-NOISE_BITS)
    return steps.floor_().mul_(last_place)


def _noise(like: torch.Tensor, seed: int) -> torch.Tensor:
    """A multiply-add-shift hash of each index, uniform below 2^NOISE_BITS.

    A generator's numbers would depend on the device, and the machines' copies of a weight must
    round alike.
    """
    multiplier, offset = (seed >> 32) % 2**31 | 1, seed % 2**32 - 2**31
    indices = torch.arange(like.numel(), dtype=torch.int32, device=like.device)
    hashed = indices.mul_(multiplier).add_(offset).bitwise_right_shift_(32 - NOISE_BITS)
    return hashed.add_(1 << (NOISE_BITS - 1)).view(like.shape)
