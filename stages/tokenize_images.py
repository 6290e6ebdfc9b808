"""Encode the images with the trained dVAE."""

from pipeline.core.files import link_or_copy
from pipeline.core.weights import read_description
from pipeline.data.tokens import write_index
from pipeline.models.dvae.store import load_dvae
from pipeline.runner.stage import Stage, run
from pipeline.sampling.tokenize import count_codes, tokenize_split


def main(stage: Stage) -> None:
    params, data, world = stage.params.tokenize_images, stage.input("filter_pairs"), stage.world
    model = stage.input("train_dvae") / "model"
    dvae = load_dvae(model, world.device)
    scratch = stage.scratch(ignore=["tokenize_images.loader_workers"])
    sizes = {
        split: tokenize_split(dvae, data, split, scratch / split, params, stage.params.seed, world)
        for split in ("train", "val", "test")
    }
    world.barrier()
    if world.is_main:
        for path in scratch.glob("*/*.npy"):
            link_or_copy(path, stage.output / path.relative_to(scratch))
        shape, fingerprint = dvae.shape, read_description(model, "dvae")["fingerprint"]
        write_index(stage.output, sizes, dvae=fingerprint, codes=shape.codes, grid=shape.grid)
        used = float((count_codes(stage.output, "train", shape.codes) > 0).mean())
        images = {f"{split}_images": sum(shards) for split, shards in sizes.items()}
        stage.write_metrics({**images, "codes_used": used})


if __name__ == "__main__":
    run("tokenize_images", main, parallel=True)
