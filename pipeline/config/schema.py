"""The whole of params.yaml."""

from typing import Self

from pydantic import model_validator

from pipeline.config.base import Natural, Section
from pipeline.config.combinations import check_combinations
from pipeline.config.distributed import DistributedParams


class Params(Section):
    seed: Natural = 0
    distributed: DistributedParams = DistributedParams()

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        check_combinations(self)
        return self
