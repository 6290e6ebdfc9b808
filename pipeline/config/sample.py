"""The `sample` section."""

from typing import Annotated

from pydantic import Field

from pipeline.config.base import Compile, Count, Natural, NonNegative, Precision, Section


class Drawing(Section):
    """The keys that `tessera generate` takes its defaults from."""

    candidates: Count = 512
    batch_size: Count = 16
    temperature: NonNegative = 1.0
    top_k: Natural = 0
    top_p: Annotated[float, Field(gt=0, le=1)] = 1.0
    guidance: Annotated[float, Field(ge=0, le=100)] = 1.0
    precision: Precision = "auto"
    int8_weights: bool = False


class SampleParams(Drawing):
    compile: Compile = "auto"
    showcase: list[str] = []
    showcase_held_out: Natural = 0
