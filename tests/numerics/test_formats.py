import math
from bisect import bisect_left
from fractions import Fraction

import numpy as np
import pytest
import torch

from pipeline.numerics import formats
from pipeline.numerics.formats import SIGNED, UNSIGNED

BOTH = pytest.mark.parametrize("form", [SIGNED, UNSIGNED], ids=["1-6-9", "0-6-10"])
ALL_CODES = torch.arange(-(1 << 15), 1 << 15).to(torch.int16)


def exact_values(form):
    """Of the codes from zero to infinity, which stands where 16 would."""
    steps = 1 << form.significand_bits
    subnormal = [Fraction(n, steps) / 2**58 for n in range(steps)]
    normal = [
        (1 + Fraction(n, steps)) * Fraction(2) ** e for e in range(-58, 4) for n in range(steps)
    ]
    return [*subnormal, *normal, Fraction(16)]


def nearest_code(value, ladder):
    above = bisect_left(ladder, value)
    if above in (0, len(ladder)):
        return min(above, len(ladder) - 1)
    return min((above - 1, above), key=lambda code: (abs(ladder[code] - value), code % 2))


@BOTH
def test_every_code_round_trips(form):
    assert torch.equal(form.encode(form.decode(ALL_CODES)), ALL_CODES)


@BOTH
def test_codes_have_their_exact_values(form):
    ladder = exact_values(form)
    decoded = form.decode(torch.arange(len(ladder) + 1).to(torch.int16)).tolist()
    assert decoded[:-2] == [float(value) for value in ladder[:-1]]
    assert decoded[-3] == form.largest and decoded[-2] == math.inf and math.isnan(decoded[-1])


@BOTH
def test_rounding_is_to_nearest_even_against_exact_fractions(form):
    ladder, rng = exact_values(form), np.random.default_rng(0)
    lower = np.concatenate(
        [np.arange(4), rng.integers(0, len(ladder) - 1, 1500), [len(ladder) - 2]]
    )
    ties = np.array([(ladder[n] + ladder[n + 1]) / 2 for n in lower], np.float32)
    spread = (2.0 ** rng.uniform(-75, 6, 3000)).astype(np.float32)
    values = np.concatenate([ties, np.nextafter(ties, 0), np.nextafter(ties, 99), spread])
    expected = [nearest_code(Fraction(float(value)), ladder) for value in values]
    assert form.encode(torch.from_numpy(values)).view(torch.uint16).tolist() == expected


def test_the_sign_is_the_top_bit():
    values = torch.rand(1000, generator=torch.Generator().manual_seed(0)) * 20
    assert torch.equal(SIGNED.encode(-values), SIGNED.encode(values) | -0x8000)


def test_saturation_clamps_infinities_and_keeps_nan():
    values = torch.tensor([math.inf, -math.inf, 1e30, -17.0, math.nan])
    *clamped, nan = SIGNED.decode(SIGNED.encode(values, saturate=True)).tolist()
    assert clamped == [15.984375, -15.984375, 15.984375, -15.984375] and math.isnan(nan)


def test_two_bytes_a_value_in_any_layout_and_chunking(monkeypatch):
    values = torch.randn(37, 11, generator=torch.Generator().manual_seed(1))
    before, whole = values.clone(), SIGNED.encode(values)
    monkeypatch.setattr(formats, "CHUNK", 16)
    assert whole.nbytes == 2 * values.numel()
    assert torch.equal(SIGNED.encode(values.T), whole.T) and torch.equal(values, before)
