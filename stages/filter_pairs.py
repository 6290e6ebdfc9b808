"""Filter the captioned images (the paper's Appendix C), split them, and write them as shards."""

from pipeline.filtering.gathering import gather, metrics_of
from pipeline.filtering.judge import Judge
from pipeline.filtering.workers import filter_shards
from pipeline.runner.stage import Stage, run
from pipeline.sources.detect import open_sources
from pipeline.sources.watch import watch


def main(stage: Stage) -> None:
    params, data, world = stage.params.filter_pairs, stage.params.data, stage.world
    sources = open_sources(data.source, image_size=data.image_size, **params.source_options())
    # Again here, since a changed table may name images in other folders.
    files = watch(list(sources.values()), stage.root, data.watch) if world.is_main else None
    files = world.gather(files)[0]
    scratch = stage.scratch(source_files=files)
    judge = Judge(params, data.image_size)
    filter_shards(list(sources.values()), judge, world, scratch)
    if world.is_main:
        description = gather(sources, judge, scratch, stage.output)
        stage.write_metrics(metrics_of(description))
        print(f"Kept {description['kept']:,} of {description['read']:,} pairs.")


if __name__ == "__main__":
    run("filter_pairs", main, parallel=True)
