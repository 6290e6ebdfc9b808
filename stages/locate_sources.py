"""Point the links that later stages depend on at the files that params name as sources."""

from pathlib import Path

from pipeline.filtering.watch import LINKS, record_source, watch
from pipeline.runner.stage import Stage, run
from pipeline.sources.detect import open_sources
from pipeline.sources.layout import Layout
from pipeline.sources.pictures import open_images
from pipeline.sources.samples import open_samples

EVALUATION_SLOTS = 4


def main(stage: Stage) -> None:
    params, data = stage.params, stage.params.data
    sources = open_sources(data.source, **params.filter_pairs.source_options())
    watch(list(sources.values()), stage.root, data.watch)

    # DVC sees the files behind the evaluation's sources as it sees those of data.source.
    sets = [
        open_images(given.source, f"prepare_evaluation.sets.{name}.source", given.test_classes)
        for name, given in params.prepare_evaluation.sets.items()
    ]
    baselines = [
        open_samples(given.source, f"evaluate.baselines.{name}.source")
        for name, given in params.evaluate.baselines.items()
    ]
    statistics = [str(Path(path).expanduser()) for path in params.evaluate.statistics.values()]
    for name, own in ("sets", sets), ("baselines", [*baselines, Layout([], watched=statistics)]):
        watch(own, stage.root, data.watch, f"{LINKS}/{name}", EVALUATION_SLOTS)
    record_source(stage.root, data.source)


if __name__ == "__main__":
    run("locate_sources", main)
