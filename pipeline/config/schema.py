"""The whole of params.yaml, and the rules that span its sections."""

from typing import Self

from pydantic import model_validator

from pipeline.config.base import Natural, Section
from pipeline.config.data import DataParams
from pipeline.config.distributed import DistributedParams
from pipeline.config.evaluate import EvaluateParams
from pipeline.config.filter_pairs import FilterPairsParams
from pipeline.config.find_overlap import FindOverlapParams
from pipeline.config.prepare_evaluation import PrepareEvaluationParams
from pipeline.config.rerank import RerankParams
from pipeline.config.sample import SampleParams
from pipeline.config.tokenize_images import TokenizeImagesParams
from pipeline.config.train_bpe import TrainBpeParams
from pipeline.config.train_clip import TrainClipParams
from pipeline.config.train_dvae import TrainDvaeParams
from pipeline.config.train_prior import TrainPriorParams
from pipeline.core.devices import DeviceName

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


class Params(Section):
    seed: Natural = 0  # every random number derives from it
    device: DeviceName = "auto"  # one that is asked for and absent is refused
    data: DataParams = DataParams()
    filter_pairs: FilterPairsParams = FilterPairsParams()
    train_bpe: TrainBpeParams = TrainBpeParams()
    train_dvae: TrainDvaeParams = TrainDvaeParams()
    tokenize_images: TokenizeImagesParams = TokenizeImagesParams()
    train_prior: TrainPriorParams = TrainPriorParams()
    train_clip: TrainClipParams = TrainClipParams()
    prepare_evaluation: PrepareEvaluationParams = PrepareEvaluationParams()
    sample: SampleParams = SampleParams()
    rerank: RerankParams = RerankParams()
    find_overlap: FindOverlapParams = FindOverlapParams()
    evaluate: EvaluateParams = EvaluateParams()
    distributed: DistributedParams = DistributedParams()

    @model_validator(mode="after")
    def _models_fit(self) -> Self:
        size, factor = self.data.image_size, self.train_dvae.downsampling
        if size % factor:
            raise ValueError(
                f"data.image_size ({size}) must be a multiple of {factor}, by which "
                f"train_dvae.groups shrinks it. Use {size + -size % factor}, or fewer groups."
            )
        if self.sample.guidance != 1 and self.train_prior.caption_dropout == 0:
            raise ValueError(
                "sample.guidance needs a prior that has seen images without captions. "
                "Set it to 1, or set train_prior.caption_dropout to 0.1."
            )
        return self

    @model_validator(mode="after")
    def _batches_divide(self) -> Self:
        placement, prior, clip = self.distributed, self.train_prior, self.train_clip
        for stage in placement.stage_machines:
            if stage not in PARALLEL_STAGES:
                raise ValueError(
                    f"distributed.stage_machines: `{stage}` is not a stage that runs on several "
                    f"ranks. Those are {', '.join(PARALLEL_STAGES)}."
                )
        batches = {
            "train_dvae": (self.train_dvae.batch_size, 1),
            "train_prior": (prior.batch_size, prior.accumulation_steps),
        }
        if clip.pretrained is None:
            batches["train_clip"] = (clip.batch_size, 1)
        for stage, (size, passes) in batches.items():
            ranks = placement.machines_for(stage) * placement.processes_per_machine
            if missing := -size % (ranks * passes):
                each = f" x {stage}.accumulation_steps ({passes})" if passes > 1 else ""
                raise ValueError(
                    f"{stage}.batch_size ({size}) must be a multiple of the ranks that "
                    f"`distributed` gives it ({ranks}){each}. Use {size + missing}."
                )
        return self

    @model_validator(mode="after")
    def _shards_divide(self) -> Self:
        shards, prior = self.distributed.processes_per_machine, self.train_prior
        for key, value in (("width", prior.width), ("compression.rank", prior.compression.rank)):
            if value is not None and value % shards:
                raise ValueError(
                    f"train_prior.{key} ({value}) is split over distributed.processes_per_machine "
                    f"({shards}), so it must be a multiple of that. Use {value + -value % shards}."
                )
        return self
