"""Filter the captioned images (the paper's Appendix C), split them, and write them as shards."""

from pipeline.data.filtering import filter_shards
from pipeline.data.filters.judge import Judge
from pipeline.data.gathering import gather, metrics_of
from pipeline.data.sources.detect import open_source
from pipeline.stage import Stage, run


def main(stage: Stage) -> None:
    params, data = stage.params.filter_pairs, stage.params.data
    sources = {"demo": open_source("demo", render_size=data.image_size)}
    judge = Judge(params, data.image_size)
    scratch = stage.scratch()
    filter_shards(list(sources.values()), judge, stage.world, scratch)
    if stage.world.is_main:
        description = gather(sources, judge, scratch, stage.output)
        stage.write_metrics(metrics_of(description))
        print(f"Kept {description['kept']:,} of {description['read']:,} pairs.")


if __name__ == "__main__":
    run("filter_pairs", main, parallel=True)
