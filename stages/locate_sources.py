"""Point the links that filter_pairs depends on at the files of data.source."""

from pipeline.data.sources.detect import open_sources
from pipeline.data.watch import record_source, watch
from pipeline.stage import Stage, run


def main(stage: Stage) -> None:
    data = stage.params.data
    sources = open_sources(data.source, **stage.params.filter_pairs.source_options())
    watch(list(sources.values()), stage.root, data.watch)
    record_source(stage.root, data.source)


if __name__ == "__main__":
    run("locate_sources", main)
