"""Let DVC see the files behind the evaluation's sources, as it sees those of data.source."""

from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.filtering.watch import LINKS, watch
from pipeline.sources.layout import Layout
from pipeline.sources.pictures import open_images
from pipeline.sources.samples import open_samples

if TYPE_CHECKING:
    from pipeline.config.schema import Params

SLOTS = 4


def watch_evaluation(params: "Params", project: Path) -> None:
    sets = [
        open_images(given.source, f"prepare_evaluation.sets.{name}.source", given.test_classes)
        for name, given in params.prepare_evaluation.sets.items()
    ]
    baselines = [
        open_samples(given.source, f"evaluate.baselines.{name}.source")
        for name, given in params.evaluate.baselines.items()
    ]
    statistics = [str(Path(path).expanduser()) for path in params.evaluate.statistics.values()]
    baselines.append(Layout([], watched=statistics))
    for name, sources in ("sets", sets), ("baselines", baselines):
        watch(sources, project, params.data.watch, links=f"{LINKS}/{name}", slots=SLOTS)
