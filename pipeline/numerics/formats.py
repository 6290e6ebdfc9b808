"""The 1-6-9 and 0-6-10 floating-point formats (appendices B.2 and E.2), held in int16 tensors.

Both follow IEEE 754, with subnormals, infinity and NaN. The paper says that 1-6-9 ends slightly
below 16, which fixes the exponent bias at 59; the smallest normal number is then 2^-58.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from pipeline.numerics.stochastic_rounding import round_stochastically

BIAS = 59
CHUNK = 1 << 22  # values converted at once, which bounds the 32-bit temporaries
_SMALLEST_NORMAL = (127 + 1 - BIAS) << 23  # as float32 bits
_SIXTEEN = (127 + 4) << 23


@dataclass(frozen=True)
class Format:
    signed: bool
    significand_bits: int

    @property
    def largest(self) -> float:
        return 16 - 8 * 2.0**-self.significand_bits

    def encode(self, values: torch.Tensor, saturate: bool = False) -> torch.Tensor:
        """Round to nearest, ties to even. With `saturate`, infinities become `largest`."""
        flat = values.reshape(-1)
        codes = torch.empty_like(flat, dtype=torch.int16)
        for source, target in zip(flat.split(CHUNK), codes.split(CHUNK), strict=True):
            chunk = source.float()
            if saturate:
                chunk = chunk.clamp(-self.largest, self.largest)
            target.copy_(self._round(chunk.view(torch.int32)))
        return codes.view(values.shape)

    def encode_stochastically(self, values: torch.Tensor, seed: int) -> torch.Tensor:
        """Round float32 values without bias, and saturate."""
        rounded = round_stochastically(values, self.significand_bits, 2.0 ** (1 - BIAS), seed)
        return self.encode(rounded, saturate=True)

    def decode(self, codes: torch.Tensor) -> torch.Tensor:
        indices = codes.reshape(-1).int().bitwise_and_(0xFFFF)
        return _values(self, codes.device).index_select(0, indices).view(codes.shape)

    def _round(self, bits: torch.Tensor) -> torch.Tensor:
        kept = self.significand_bits
        dropped = 23 - kept
        magnitude = bits & 0x7FFFFFFF
        capped = magnitude.clamp(max=_SIXTEEN)
        # Adding a power of two whose last place is ours makes the processor do the rounding.
        power = (capped & 0x7F800000).clamp_(min=_SMALLEST_NORMAL).add_(dropped << 23)
        capped.view(torch.float32).add_(power.view(torch.float32))
        codes = capped.sub_(power)
        codes += power.sub_(_SMALLEST_NORMAL + (dropped << 23)).bitwise_right_shift_(dropped)
        # Only a NaN's bits exceed infinity's code once their exponent is moved to ours.
        codes.clamp_(min=magnitude.bitwise_right_shift_(dropped).sub_((255 - 63) << kept))
        return codes.bitwise_or_((bits >> 16).bitwise_and_(-0x8000)) if self.signed else codes


@cache
def _values(form: Format, device: torch.device) -> torch.Tensor:
    """The value of each of the 65,536 codes."""
    codes, kept = np.arange(1 << 16, dtype=np.uint32), form.significand_bits
    exponent, fraction = (codes >> kept) & 63, codes & ((1 << kept) - 1)
    significand = fraction + np.where(exponent > 0, 1 << kept, 0)
    finite = np.ldexp(significand.astype(float), exponent.clip(1).astype(int) - BIAS - kept)
    special = 0x7F800000 | fraction << (23 - kept)
    bits = np.where(exponent < 63, finite.astype(np.float32).view(np.uint32), special)
    if form.signed:
        bits |= (codes >> 15) << 31
    return torch.from_numpy(bits.view(np.float32)).to(device)


SIGNED = Format(signed=True, significand_bits=9)  # 1-6-9
UNSIGNED = Format(signed=False, significand_bits=10)  # 0-6-10
