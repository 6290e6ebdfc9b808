"""Where a training runs: its ranks, its tracker, and the folder of its checkpoints."""

from dataclasses import dataclass
from pathlib import Path

from pipeline.core.world import World
from pipeline.tracking.tracker import Tracker


@dataclass(frozen=True)
class TrainingRun:
    name: str  # the stage's, which is also that of its section in params.yaml
    seed: int
    world: World
    tracker: Tracker
    workspace: Path
