"""A study's tasks: blind comparisons of two models on shared captions (the paper's appendix F)."""

from dataclasses import asdict, dataclass
from pathlib import Path

from pipeline.core import files
from pipeline.core.errors import TesseraError

STUDY = "study.json"
VERSION = 1
SIDES = ("left", "right")
QUESTIONS = {
    "realistic": "Which image is more realistic?",
    "matching": "Which image better matches the caption?",
}


@dataclass(frozen=True)
class Screening:
    """When a rater is disqualified. Fixed with the tasks, so that no result can bend it."""

    fast_seconds: float = 4.0
    fast_share: float = 0.3
    disagreement: float = 0.3


@dataclass(frozen=True)
class Task:
    id: str
    caption: str
    # The index of the model whose image is on the left. Raters are never sent it.
    left_model: int

    def image(self, side: str) -> str:
        return f"{self.id}-{side}.png"

    def model_on(self, side: str) -> int:
        return self.left_model if side == "left" else 1 - self.left_model


@dataclass(frozen=True)
class Study:
    models: list[str]
    raters: int
    seed: int
    image_size: int
    rehearsal: bool
    screening: Screening
    tasks: list[Task]

    def save(self, folder: Path) -> None:
        files.write_versioned(folder / STUDY, "study", VERSION, asdict(self))


def load_study(folder: Path) -> Study:
    path = folder / STUDY
    if not path.is_file():
        raise TesseraError(f"{folder} holds no study. `tessera study create` makes one.")
    content = files.read_versioned(path, "study", VERSION)
    try:
        content["screening"] = Screening(**content["screening"])
        content["tasks"] = [Task(**task) for task in content["tasks"]]
        return Study(**{name: content[name] for name in Study.__dataclass_fields__})
    except (KeyError, TypeError) as error:
        raise TesseraError(f"{path} is damaged ({error}). Restore it from a backup.") from None
