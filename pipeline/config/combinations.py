"""Rules that span sections of params.yaml."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pipeline.config.schema import Params


def check_combinations(params: "Params") -> None:
    pass
