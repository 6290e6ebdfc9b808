"""Draw candidates for whole sets of captions, and store their codes."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pipeline.config.sample import SampleParams
from pipeline.core import files
from pipeline.core.arrays import write_array
from pipeline.core.errors import warn
from pipeline.data.bpe import Bpe
from pipeline.models.prior.sampler import Sampling
from pipeline.models.prior.store import describe_prior, load_prior
from pipeline.numerics.precision import resolve_precision
from pipeline.runner.stage import Stage
from pipeline.sampling import store
from pipeline.sampling.candidates import Drawer, captions_per_batch, check_guidance, prompts_for
from pipeline.sampling.fingerprints import check_bpe
from pipeline.sampling.shards import scratch_path, unfinished_shards

BATCHES_PER_SHARD = 2


def _load_drawer(prior: Path, bpe: Path, params: SampleParams, stage: Stage) -> Drawer:
    check_bpe(prior, bpe)
    caption_dropout = describe_prior(prior)["caption_dropout"]
    check_guidance("sample.guidance", params.guidance, caption_dropout)
    device = stage.world.device
    dtype = resolve_precision(params.precision, device)
    return Drawer(
        load_prior(prior, device, dtype),
        Bpe.load(bpe),
        Sampling(params.temperature, params.top_k, params.top_p, params.guidance),
        stage.params.seed,
        params.batch_size,
        dtype,
    )


def sample_sets(
    sets: Mapping[str, list[str]], prior: Path, bpe: Path, params: SampleParams, stage: Stage
) -> dict[str, dict[str, int]]:
    """Fill the stage's output, and return the counts of each set."""
    drawer = _load_drawer(prior, bpe, params, stage)
    dvae = describe_prior(prior)["dvae"]
    per_shard = BATCHES_PER_SHARD * captions_per_batch(params.candidates, params.batch_size)
    layouts = {
        name: store.SetLayout(captions, params.candidates, per_shard, dvae)
        for name, captions in sets.items()
    }
    prompts = {name: prompts_for(captions) for name, captions in sets.items()}
    compact = np.min_scalar_type(drawer.prior.shape.codes - 1)
    scratch = stage.scratch()
    for name, shard, path in unfinished_shards(layouts, scratch, stage.world, "sampling"):
        codes = drawer.draw(prompts[name][layouts[name].rows(shard)], params.candidates)
        write_array(path, codes.numpy().astype(compact))
    if not stage.world.is_main:
        return {}
    store.write_set_names(stage.output, list(sets))
    for name, layout in layouts.items():
        layout.save(stage.output / name)
        for shard in range(layout.shards):
            target = store.shard_path(stage.output, name, shard)
            files.link_or_copy(scratch_path(scratch, name, shard), target)
    return {name: _counts(name, layout, drawer) for name, layout in layouts.items()}


def _counts(name: str, layout: store.SetLayout, drawer: Drawer) -> dict[str, int]:
    length, captions = drawer.prior.shape.text_length, len(layout.captions)
    _, cut = drawer.bpe.batch(layout.captions, length)
    if cut:
        warn(f"{cut} of {captions} captions in {name} were cut to the prior's {length} tokens.")
    return {"captions": captions, "images": captions * layout.candidates, "captions_cut": cut}
