"""The whole of params.yaml."""

from typing import Self

from pydantic import model_validator

from pipeline.config.base import Natural, Section
from pipeline.config.combinations import check_batches, check_models, check_sharding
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
    def _sections_agree(self) -> Self:
        check_models(self.data.image_size, self.train_dvae, self.train_prior, self.sample)
        check_batches(self.distributed, self.train_dvae, self.train_prior, self.train_clip)
        check_sharding(self.distributed.processes_per_machine, self.train_prior)
        return self
