"""Finite scalar quantisation (Mentzer et al., 2023): bound each dimension, and round it.

The codes are the points of a grid, so there is no codebook to learn and no loss.
"""

from typing import Annotated

import torch
from pydantic import Field

from pipeline.config.base import Section
from pipeline.core.errors import TesseraError
from pipeline.models.dvae.quantisers import Quantised, Quantiser, Schedule
from pipeline.models.dvae.shape import DvaeShape


def default_levels(codes: int) -> list[int]:
    """The largest factors up to 8, as in table 1 of their paper."""
    factor = max(n for n in range(1, 9) if codes % n == 0)
    if factor == 1:
        raise TesseraError(
            f"train_dvae.codes has the factor {codes}, which fsq cannot split into 2 to 8 levels. "
            "Choose a number such as 512 or 1000, or set train_dvae.quantiser_options.levels."
        )
    return [codes] if factor == codes else [factor, *default_levels(codes // factor)]


class Fsq(Quantiser):
    class Options(Section):
        levels: list[Annotated[int, Field(ge=2)]] | None = None  # of each dimension

    levels: torch.Tensor
    places: torch.Tensor  # a code is a number whose digits are the dimensions' levels

    def __init__(self, shape: DvaeShape) -> None:
        super().__init__(shape)
        levels = self.options.levels or default_levels(shape.codes)
        self.register_buffer("levels", torch.tensor(levels))
        self.register_buffer("places", self.levels.cumprod(0) // self.levels, persistent=False)

    def code_vectors(self) -> torch.Tensor:
        codes = torch.arange(int(self.levels.prod()), device=self.levels.device)
        return self._vectors(codes[:, None] // self.places % self.levels)

    def forward(self, latents: torch.Tensor, schedule: Schedule) -> Quantised:
        bounded = (latents.tanh() + 1) / 2 * (self.levels - 1)
        digits = bounded + (bounded.round() - bounded).detach()
        return Quantised((digits.long() * self.places).sum(-1), self._vectors(digits))

    def _vectors(self, digits: torch.Tensor) -> torch.Tensor:
        return 2 * digits / (self.levels - 1) - 1
