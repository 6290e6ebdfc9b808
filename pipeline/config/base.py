"""What every section of params.yaml shares. A field's comment is its meaning in docs/keys.md."""

import difflib
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

Count = Annotated[int, Field(ge=1)]
Natural = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Decay = Annotated[float, Field(ge=0, lt=1)]
Precision = Literal["auto", "float32", "bfloat16", "float16"]
Compile = Literal["auto", True, False]


class UnknownKey(ValueError):
    def __init__(self, key: str, known: list[str]) -> None:
        nearest = difflib.get_close_matches(key, known, n=1)
        hint = f"Did you mean `{nearest[0]}`?" if nearest else f"The keys are {', '.join(known)}."
        super().__init__(f"unknown key. {hint if known else 'It takes none.'}")
        self.key = key


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            for key in given:
                if key not in cls.model_fields:
                    raise UnknownKey(str(key), list(cls.model_fields))
        return given

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_booleans_as_numbers(cls, given: Any, info: ValidationInfo) -> Any:
        wanted = cls.model_fields[str(info.field_name)].annotation
        if isinstance(given, bool) and wanted in (int, float):
            raise ValueError(f"must be a number, not {str(given).lower()}")
        return given


class Training(Section):
    """The keys of the shared training loop. None of them changes what an update computes."""

    steps: Natural  # updates in all; schedules have lengths of their own
    checkpoint_every: Count = 1000  # steps between checkpoints
    keep_checkpoints: Annotated[int, Field(ge=2)] = 2  # the newest, besides each run's last
    validate_every: Count = 5000  # steps between validations
    log_every: Count = 100  # steps that are averaged into a point of a curve
    loader_workers: Natural = 4  # processes that prepare batches; 0 if all cores train
    hand_on: Literal["last", "best"] = "last"  # the weights that later stages get
    overfit_on_purpose: bool = False  # no warning when the last weights are clearly not the best
