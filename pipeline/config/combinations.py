"""Rules that span sections of params.yaml."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pipeline.config.schema import Params

PARALLEL_STAGES = (
    "filter_pairs",
    "train_dvae",
    "tokenize_images",
    "train_prior",
    "train_clip",
    "sample",
    "rerank",
    "find_overlap",
    "reference_features",
    "evaluate",
)


def check_combinations(params: "Params") -> None:
    _check_models(params)
    _check_batches(params)
    _check_sharding(params)


def _check_models(params: "Params") -> None:
    size, factor = params.data.image_size, params.train_dvae.downsampling
    if size % factor:
        raise ValueError(
            f"data.image_size ({size}) must be a multiple of {factor}, by which train_dvae.groups "
            f"shrinks it. Use {-(-size // factor) * factor}, or fewer groups."
        )
    if params.sample.guidance != 1 and params.train_prior.caption_dropout == 0:
        raise ValueError(
            "sample.guidance needs a prior that has seen images without captions. "
            "Set it to 1, or set train_prior.caption_dropout to 0.1."
        )


def _check_batches(params: "Params") -> None:
    placement = params.distributed
    for stage in placement.stage_machines:
        if stage not in PARALLEL_STAGES:
            raise ValueError(
                f"distributed.stage_machines: `{stage}` is not a stage that runs on several "
                f"ranks. Those are {', '.join(PARALLEL_STAGES)}."
            )
    batches = {
        "train_dvae": (params.train_dvae.batch_size, 1),
        "train_prior": (params.train_prior.batch_size, params.train_prior.accumulation_steps),
    }
    if params.train_clip.pretrained is None:
        batches["train_clip"] = (params.train_clip.batch_size, 1)
    for stage, (size, passes) in batches.items():
        ranks = placement.machines_for(stage) * placement.processes_per_machine
        if size % (ranks * passes):
            each = f" x {stage}.accumulation_steps ({passes})" if passes > 1 else ""
            raise ValueError(
                f"{stage}.batch_size ({size}) must be a multiple of the ranks that `distributed` "
                f"gives it ({ranks}){each}. Use {-(-size // (ranks * passes)) * ranks * passes}."
            )


def _check_sharding(params: "Params") -> None:
    shards, prior = params.distributed.processes_per_machine, params.train_prior
    for key, value in (("width", prior.width), ("compression.rank", prior.compression.rank)):
        if value is not None and value % shards:
            raise ValueError(
                f"train_prior.{key} ({value}) is split over distributed.processes_per_machine "
                f"({shards}), so it must be a multiple of that. Use {-(-value // shards) * shards}."
            )
