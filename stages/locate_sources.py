"""Point the links that later stages depend on at the files that params name as sources."""

from pipeline.evaluation.watching import watch_evaluation
from pipeline.filtering.watch import record_source, watch
from pipeline.runner.stage import Stage, run
from pipeline.sources.detect import open_sources


def main(stage: Stage) -> None:
    data = stage.params.data
    sources = open_sources(data.source, **stage.params.filter_pairs.source_options())
    watch(list(sources.values()), stage.root, data.watch)
    watch_evaluation(stage.params, stage.root)
    record_source(stage.root, data.source)


if __name__ == "__main__":
    run("locate_sources", main)
