"""Stage one: learning the visual codebook (section 2.1 and appendix A.2)."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F

from pipeline.config.train_dvae import TrainDvaeParams
from pipeline.core.errors import warn
from pipeline.core.images import to_tensor
from pipeline.core.seeds import derive_seed
from pipeline.core.world import World
from pipeline.data.augment import centre_crop, dvae_view
from pipeline.data.crops import centre_crops
from pipeline.data.shards import Split
from pipeline.models.dvae.kmeans import kmeans
from pipeline.models.dvae.logit_laplace import mean_pixels
from pipeline.models.dvae.model import DiscreteVAE
from pipeline.models.dvae.objective import Likelihood, kl_per_value
from pipeline.models.dvae.quantisers.gumbel import gumbel_noise, relaxed_sample
from pipeline.models.dvae.quantisers.vq import quantise
from pipeline.numerics.precision import resolve_precision
from pipeline.training.batches import Order
from pipeline.training.data_parallel import DataParallelTrainer
from pipeline.training.dvae_realism import RealismLosses
from pipeline.training.schedules import anneal

KMEANS_POINTS_PER_CODE = 128
ROUGH_POINTS_PER_CODE = 16  # enough where the commitment loss goes on with what k-means began


@dataclass(frozen=True)
class ImageBatches:
    images: Split
    order: Order
    size: int
    zoom: tuple[float, float] | None  # None is the plain centre crop

    def __call__(self, step: int) -> torch.Tensor:
        views = []
        for index, rng in self.order.examples(step):
            image = self.images[index].image()
            views.append(
                dvae_view(image, self.size, rng, self.zoom)
                if self.zoom
                else centre_crop(image, self.size)
            )
        return to_tensor(views)


def temperature(params: TrainDvaeParams, step: int) -> float:
    start, end = params.temperature_start, params.temperature_end
    return anneal(step, start, end, params.temperature_steps, params.temperature_curve)


class DvaeTrainer(DataParallelTrainer):
    def __init__(
        self,
        dvae: DiscreteVAE,
        params: TrainDvaeParams,
        data: Path,
        seed: int,
        world: World,
    ) -> None:
        super().__init__(
            dvae,
            world,
            resolve_precision(params.precision, world.device),
            params.betas,
            params.epsilon,
            params.weight_decay,
            decay_vectors=True,
            average_decay=params.average_decay,
        )
        # The light networks' other convolutions are too thin for Muon's equal steps to suit them.
        inside = ".convs." if params.light_networks else ""
        self.use_muon(params.muon_rate_factor, lambda name, w: w.ndim == 4 and inside in name)
        self.dvae, self.params, self.seed = dvae, params, seed
        self.likelihood = Likelihood(params.likelihood, params.min_log_scale)
        self.images, size = Split(data, "train"), dvae.shape.image_size
        order = Order(len(self.images), params.batch_size, derive_seed(seed, "dvae"), world)
        self.batches = ImageBatches(
            self.images, order, size, params.zoom if params.augment else None
        )
        self.realism = (
            RealismLosses(params, size, seed, world, self.dtype)
            if params.perceptual_weight or params.adversarial_weight
            else None
        )
        if world.is_main:
            _warn_of_unreached_steps(params)

    def learning_rate(self, step: int) -> float:
        p = self.params
        return anneal(step, p.learning_rate_start, p.learning_rate_end, p.learning_rate_steps)

    def loss(self, batch: torch.Tensor, step: int) -> tuple[torch.Tensor, dict[str, Any]]:
        images = batch.to(self.world.device, non_blocking=True)
        statistics, penalty, figures = self._through_bottleneck(images, step)
        reconstruction = -self.likelihood.log_density(images, statistics).mean()
        loss, figures = reconstruction + penalty, {"reconstruction": reconstruction, **figures}
        if self.realism:
            aids, more = self.realism.loss(images / 255, mean_pixels(statistics), step)
            return loss + aids, figures | more
        return loss, figures

    def _through_bottleneck(
        self, images: torch.Tensor, step: int
    ) -> tuple[torch.Tensor, torch.Tensor, dict[str, Any]]:
        """The decoder's output, the bottleneck's own term of the loss, and figures to log."""
        dvae, dtype, params = self.dvae, self.dtype, self.params
        kl = commitment = torch.zeros((), device=images.device)
        codebook = params.cosine_codebook
        straight_through = codebook and codebook.straight_through
        if codebook and step < params.autoencoder_steps:
            latents = dvae.latents(images, dtype)
            noisy = latents + codebook.autoencoder_noise * torch.randn_like(latents)
            statistics = dvae.statistics_of_latents(noisy, dtype)
        elif straight_through:
            vectors, commitment = quantise(dvae.latents(images, dtype), dvae.code_vectors())
            statistics = dvae.statistics_of_latents(vectors, dtype)
        else:
            logits = dvae.logits(images, dtype)
            weights = relaxed_sample(logits, gumbel_noise(logits), temperature(params, step))
            statistics = dvae.statistics_of_weights(weights, dtype)
            kl = kl_per_value(logits, images).mean()
        if straight_through:
            return statistics, commitment, {"commitment": commitment}
        kl_weight = anneal(step, 0, params.kl_weight, params.kl_weight_steps)
        figures = {"kl": kl, "kl_weight": kl_weight, "temperature": temperature(params, step)}
        return statistics, kl_weight * kl, figures

    def update(self, batch: torch.Tensor, step: int) -> dict[str, float]:
        metrics = super().update(batch, step)
        if self.realism:
            metrics |= self.realism.update_discriminator()
        if step + 1 == self.params.autoencoder_steps:
            self._seed_codebook()
        return metrics

    @torch.no_grad()
    def _seed_codebook(self) -> None:
        codebook, shape = self.dvae.codebook, self.dvae.shape
        assert codebook is not None
        rough = self.params.cosine_codebook and self.params.cosine_codebook.straight_through
        per_code = ROUGH_POINTS_PER_CODE if rough else KMEANS_POINTS_PER_CODE
        count = -(-shape.codes * per_code // shape.grid**2)
        per_batch = self.params.batch_size // self.world.size
        crops = centre_crops(self.images, shape.image_size, count, per_batch, self.world)
        latents = [self.dvae.latents(batch, self.dtype) for batch in crops]
        own = [batch.flatten(0, 2).cpu() for batch in latents]
        points = torch.cat([batch for part in self.world.gather(own) for batch in part])
        centres = kmeans(points, shape.codes, self.seed) if self.world.is_main else None
        codebook.copy_(F.normalize(torch.as_tensor(self.world.gather(centres)[0]), dim=-1))
        self.average.count = 0

    def state(self) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
        tensors, scalars = super().state()
        more_tensors, more_scalars = self.realism.state() if self.realism else ({}, {})
        return tensors | more_tensors, scalars | more_scalars

    def restore(self, tensors: dict[str, torch.Tensor], scalars: dict[str, Any]) -> None:
        super().restore(tensors, scalars)
        if self.realism:
            self.realism.restore(scalars)


def _warn_of_unreached_steps(params: TrainDvaeParams) -> None:
    if 0 < params.steps < params.autoencoder_steps:
        warn(
            "train_dvae.steps ends before train_dvae.cosine_codebook.autoencoder_steps, "
            "so the codebook stays random. Raise the first or lower the second."
        )
    for loss, weight, start in (
        ("perceptual", params.perceptual_weight, params.perceptual_start),
        ("adversarial", params.adversarial_weight, params.adversarial_start),
    ):
        if weight and 0 < params.steps <= start:
            warn(
                f"train_dvae.steps ends before train_dvae.{loss}_start, so that loss is never "
                "used. Raise the first or lower the second."
            )
