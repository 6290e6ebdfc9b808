"""The `find_overlap` section. The paper names the method (section 3.2) and none of its sizes."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from pipeline.config.base import Count, Natural, Positive, Training
from pipeline.config.evaluate import FeatureSize, check_model_name
from pipeline.config.prepare_evaluation import Several

CONTRASTIVE = "contrastive"


class FindOverlapParams(Training):
    embedder: str = CONTRASTIVE
    weights: str | None = None
    feature_size: FeatureSize | None = None

    threshold: Annotated[float, Field(ge=-1, le=1)] | None = None
    miss_rate: Annotated[float, Field(ge=0, lt=1)] = 0.01
    planted_copies: Several = 2000
    aligned: Natural = 0
    search: Literal["exact", "faiss"] = "exact"

    steps: Natural = 20_000
    batch_size: Several = 1024
    width: Count = 64
    learning_rate: Positive = 2e-3
    decay_steps: Natural = 20_000
    training_images: Count = 100_000
    loader_workers: Natural = 0

    @field_validator("embedder")
    @classmethod
    def _names_a_model(cls, name: str) -> str:
        return check_model_name(name, CONTRASTIVE)
