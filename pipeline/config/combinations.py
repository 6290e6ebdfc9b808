"""Rules that span sections of params.yaml."""

from pipeline.config.distributed import DistributedParams
from pipeline.config.sample import SampleParams
from pipeline.config.train_clip import TrainClipParams
from pipeline.config.train_dvae import TrainDvaeParams
from pipeline.config.train_prior import TrainPriorParams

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


def check_models(
    size: int, dvae: TrainDvaeParams, prior: TrainPriorParams, sample: SampleParams
) -> None:
    factor = dvae.downsampling
    if size % factor:
        raise ValueError(
            f"data.image_size ({size}) must be a multiple of {factor}, by which train_dvae.groups "
            f"shrinks it. Use {-(-size // factor) * factor}, or fewer groups."
        )
    if sample.guidance != 1 and prior.caption_dropout == 0:
        raise ValueError(
            "sample.guidance needs a prior that has seen images without captions. "
            "Set it to 1, or set train_prior.caption_dropout to 0.1."
        )


def check_batches(
    placement: DistributedParams,
    dvae: TrainDvaeParams,
    prior: TrainPriorParams,
    clip: TrainClipParams,
) -> None:
    for stage in placement.stage_machines:
        if stage not in PARALLEL_STAGES:
            raise ValueError(
                f"distributed.stage_machines: `{stage}` is not a stage that runs on several "
                f"ranks. Those are {', '.join(PARALLEL_STAGES)}."
            )
    batches = {
        "train_dvae": (dvae.batch_size, 1),
        "train_prior": (prior.batch_size, prior.accumulation_steps),
    }
    if clip.pretrained is None:
        batches["train_clip"] = (clip.batch_size, 1)
    for stage, (size, passes) in batches.items():
        ranks = placement.machines_for(stage) * placement.processes_per_machine
        if size % (ranks * passes):
            each = f" x {stage}.accumulation_steps ({passes})" if passes > 1 else ""
            raise ValueError(
                f"{stage}.batch_size ({size}) must be a multiple of the ranks that `distributed` "
                f"gives it ({ranks}){each}. Use {-(-size // (ranks * passes)) * ranks * passes}."
            )


def check_sharding(shards: int, prior: TrainPriorParams) -> None:
    for key, value in (("width", prior.width), ("compression.rank", prior.compression.rank)):
        if value is not None and value % shards:
            raise ValueError(
                f"train_prior.{key} ({value}) is split over distributed.processes_per_machine "
                f"({shards}), so it must be a multiple of that. Use {-(-value // shards) * shards}."
            )
