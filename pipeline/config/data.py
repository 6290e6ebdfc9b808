"""The `data` section: where the pairs come from, and the size at which the models see them."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from pipeline.config.base import Section


class DataParams(Section):
    # a folder, table, COCO JSON, pattern of shards, a list of those, or demo: see docs/data.md
    source: str | list[str] = "demo"
    watch: bool = True  # DVC hashes the source, so that a changed file reruns filter_pairs
    image_size: Annotated[int, Field(ge=8, le=4096)] = 256  # the side of the square that models see

    @field_validator("source", mode="before")
    @classmethod
    def _names_something(cls, given: Any) -> Any:
        names = given if isinstance(given, list) else [given]
        if not names or not all(isinstance(name, str) and name.strip() for name in names):
            raise ValueError(
                f"must be a path, a list of paths or `demo`, not {given!r}. "
                "Put a path in quotes if YAML reads it as something else."
            )
        if len(set(names)) < len(names):
            raise ValueError("names a source twice. Remove one.")
        return given
