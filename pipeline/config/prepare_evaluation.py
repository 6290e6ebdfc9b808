"""The `prepare_evaluation` section: the sets of captions and reference images."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field, field_validator

from pipeline.config.base import Section

HELD_OUT, SHOWCASE, COMPOSITION = RESERVED = ("held_out", "showcase", "composition")


def _plain(name: str) -> str:
    if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", name):
        raise ValueError("a name here becomes a folder: use up to 40 of a-z, 0-9, _ and -.")
    return name


Name = Annotated[str, AfterValidator(_plain)]
Several = Annotated[int, Field(ge=2)]


class ExternalSet(Section):
    source: str
    captions: Several | None = 30_000
    unique_captions: bool = False
    test_classes: bool = False


class PrepareEvaluationParams(Section):
    captions: Several | None = 30_000
    images: Several | None = 50_000
    sets: dict[Name, ExternalSet] = {}

    @field_validator("sets")
    @classmethod
    def _names_are_free(cls, sets: dict[str, ExternalSet]) -> dict[str, ExternalSet]:
        if taken := sorted(set(sets) & set(RESERVED)):
            raise ValueError(f"`{taken[0]}` is a set that the pipeline makes. Choose another name.")
        return sets
