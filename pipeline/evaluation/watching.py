"""Let DVC see the files behind the evaluation's sources, as it sees those of data.source."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.filtering.watch import LINKS, watch
from pipeline.sources.base import Item, Source
from pipeline.sources.pictures import open_images
from pipeline.sources.samples import open_samples

if TYPE_CHECKING:
    from pipeline.config.schema import Params

SLOTS = 4


class _Files(Source):
    kind = "files"

    def __init__(self, paths: Iterable[str]) -> None:
        self._paths = [str(Path(path).expanduser()) for path in paths]

    def __iter__(self) -> Iterator[Item]:
        return iter(())

    def files(self) -> Iterator[str]:
        return iter(self._paths)


def watch_evaluation(params: "Params", project: Path) -> None:
    sets = [
        open_images(given.source, f"prepare_evaluation.sets.{name}.source", given.test_classes)
        for name, given in params.prepare_evaluation.sets.items()
    ]
    baselines = [
        open_samples(given.source, f"evaluate.baselines.{name}.source")
        for name, given in params.evaluate.baselines.items()
    ]
    baselines.append(_Files(params.evaluate.statistics.values()))
    for name, sources in ("sets", sets), ("baselines", baselines):
        watch(sources, project, params.data.watch, links=f"{LINKS}/{name}", slots=SLOTS)
