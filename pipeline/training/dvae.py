"""Stage one: learning the visual codebook (section 2.1 and appendix A.2)."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from PIL import Image

from pipeline.config.train_dvae import TrainDvaeParams
from pipeline.core.errors import warn
from pipeline.core.files import file_digest
from pipeline.core.images import grid, to_pil, to_tensor
from pipeline.core.seeds import derive_seed
from pipeline.core.weights import read_description
from pipeline.core.world import World
from pipeline.data.augment import centre_crop, dvae_view
from pipeline.data.shards import Split
from pipeline.models.dvae.kmeans import kmeans
from pipeline.models.dvae.model import DiscreteVAE
from pipeline.models.dvae.networks import DvaeShape
from pipeline.models.dvae.objective import Likelihood, kl_per_value
from pipeline.models.dvae.relaxation import gumbel_noise, relaxed_sample
from pipeline.models.dvae.store import load_dvae
from pipeline.numerics.precision import resolve_precision
from pipeline.tracking.tracker import Tracker
from pipeline.training.batches import Order
from pipeline.training.data_parallel import DataParallelTrainer
from pipeline.training.schedules import anneal
from pipeline.training.starting_weights import check_same_shape, locate_model
from pipeline.training.validation.dvae import measure_quality

KMEANS_POINTS_PER_CODE = 128
COLLAPSED_PERPLEXITY = 4
COLLAPSED_SHARE = 0.1


def dvae_shape(params: TrainDvaeParams, image_size: int) -> DvaeShape:
    codebook = params.cosine_codebook
    return DvaeShape(
        image_size=image_size,
        **params.model_dump(include=set(DvaeShape.__dataclass_fields__)),
        **(codebook.model_dump(include={"latent_size", "logit_scale"}) if codebook else {}),
    )


def _shape_params(shape: DvaeShape) -> dict[str, Any]:
    """A shape as params.yaml spells it."""
    keys = asdict(shape)
    codebook = {key: keys.pop(key) for key in ("latent_size", "logit_scale")}
    keys |= {"cosine_codebook": codebook if shape.latent_size else None}
    keys["data.image_size"] = keys.pop("image_size")
    return {key: "null" if value is None else value for key, value in keys.items()}


def initial_dvae(params: TrainDvaeParams, image_size: int, seed: int) -> tuple[DiscreteVAE, Any]:
    """The model to start from, and a fingerprint of where it came from."""
    shape = dvae_shape(params, image_size)
    if params.start_from is None:
        torch.manual_seed(derive_seed(seed, "dvae"))
        return DiscreteVAE(shape), None
    released = [Path(params.start_from).expanduser() / f"{n}.pkl" for n in ("encoder", "decoder")]
    if any(path.exists() for path in released):
        from pipeline.models.dvae.openai import load_openai_dvae

        dvae = load_openai_dvae(released[0], released[1], image_size)
        origin = [file_digest(path) for path in released]
    else:
        folder = locate_model(params.start_from, "dvae")
        dvae, origin = load_dvae(folder), read_description(folder, "dvae")["fingerprint"]
    check_same_shape("dvae", _shape_params(dvae.shape), _shape_params(shape))
    return dvae.train().requires_grad_(True), origin


@dataclass(frozen=True)
class ImageBatches:
    images: Split
    order: Order
    size: int
    augment: bool

    def __call__(self, step: int) -> torch.Tensor:
        views = []
        for index, rng in self.order.examples(step):
            image = self.images[index].image()
            views.append(
                dvae_view(image, self.size, rng) if self.augment else centre_crop(image, self.size)
            )
        return to_tensor(views)


class DvaeTrainer(DataParallelTrainer):
    def __init__(
        self,
        dvae: DiscreteVAE,
        params: TrainDvaeParams,
        data: Path,
        seed: int,
        world: World,
        tracker: Tracker,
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
        self.use_muon(params.muon_rate_factor, lambda _, weight: weight.ndim == 4)
        self.dvae, self.params, self.data = dvae, params, data
        self.seed, self.tracker = seed, tracker
        self.likelihood = Likelihood(params.likelihood, params.min_log_scale)
        images = Split(data, "train")
        order = Order(len(images), params.batch_size, derive_seed(seed, "dvae"), world)
        self.batches = ImageBatches(images, order, dvae.shape.image_size, params.augment)
        # Given weights already have a codebook, which a second k-means would throw away.
        warms_up = params.cosine_codebook if params.start_from is None else None
        if warms_up and 0 < params.steps < warms_up.autoencoder_steps and world.is_main:
            warn(
                "train_dvae.steps ends before train_dvae.cosine_codebook.autoencoder_steps, "
                "so the codebook stays random. Raise the first or lower the second."
            )
        self.autoencoder_steps = warms_up.autoencoder_steps if warms_up else 0
        self.autoencoder_noise = warms_up.autoencoder_noise if warms_up else 0.0

    def learning_rate(self, step: int) -> float:
        p = self.params
        return anneal(step, p.learning_rate_start, p.learning_rate_end, p.learning_rate_steps)

    def temperature(self, step: int) -> float:
        p = self.params
        return anneal(
            step, p.temperature_start, p.temperature_end, p.temperature_steps, p.temperature_curve
        )

    def loss(self, batch: torch.Tensor, step: int) -> tuple[torch.Tensor, dict[str, Any]]:
        images = batch.to(self.world.device, non_blocking=True)
        kl_weight = anneal(step, 0, self.params.kl_weight, self.params.kl_weight_steps)
        if step < self.autoencoder_steps:
            latents = self.dvae.latents(images, self.dtype)
            noisy = latents + self.autoencoder_noise * torch.randn_like(latents)
            statistics = self.dvae.statistics_of_latents(noisy, self.dtype)
            kl = latents.new_zeros(())
        else:
            logits = self.dvae.logits(images, self.dtype)
            weights = relaxed_sample(logits, gumbel_noise(logits), self.temperature(step))
            statistics = self.dvae.statistics_of_weights(weights, self.dtype)
            kl = kl_per_value(logits, images).mean()
        reconstruction = -self.likelihood.log_density(images, statistics).mean()
        return reconstruction + kl_weight * kl, {
            "reconstruction": reconstruction,
            "kl": kl,
            "kl_weight": kl_weight,
            "temperature": self.temperature(step),
        }

    def update(self, batch: torch.Tensor, step: int) -> dict[str, float]:
        metrics = super().update(batch, step)
        if step + 1 == self.autoencoder_steps:
            self._seed_codebook()
        return metrics

    @torch.no_grad()
    def _seed_codebook(self) -> None:
        codebook, shape = self.dvae.codebook, self.dvae.shape
        assert codebook is not None
        count = -(-shape.codes * KMEANS_POINTS_PER_CODE // shape.grid**2)
        latents = [self.dvae.latents(batch, self.dtype) for batch in self._crops("train", count)]
        own = [batch.flatten(0, 2).cpu() for batch in latents]
        points = torch.cat([batch for part in self.world.gather(own) for batch in part])
        centres = kmeans(points, shape.codes, self.seed) if self.world.is_main else None
        codebook.copy_(F.normalize(torch.as_tensor(self.world.gather(centres)[0]), dim=-1))
        self.average.count = 0

    def validate(self, step: int) -> dict[str, float]:
        with self.average.applied():
            quality = self.quality("val", step)
            if self.world.is_main:
                self.tracker.log_image("reconstructions", self.reconstructions("val"), step)
        return {f"val_{name}": value for name, value in quality.items()}

    def quality(self, split: str, step: int) -> dict[str, float]:
        torch.manual_seed(derive_seed(self.seed, "quality", self.world.rank))
        crops = self._crops(split, self.params.validation_images)
        quality = measure_quality(
            self.dvae, crops, self.likelihood, self.temperature(step), self.dtype, self.world
        )
        if self.world.is_main and step > self.autoencoder_steps:
            positions = self._count(split, self.params.validation_images) * self.dvae.shape.grid**2
            warn_of_collapse(quality, self.dvae.shape.codes, positions)
        return quality

    def reconstructions(self, split: str, count: int = 16) -> Image.Image:
        """Originals in the top row, their reconstructions from argmax codes below."""
        count = self._count(split, count)
        originals = torch.cat(list(self._crops(split, count, World())))
        decoded = self.dvae.decode(self.dvae.encode(originals, self.dtype), self.dtype)
        return grid(to_pil(originals) + to_pil(decoded), columns=count)

    def _count(self, split: str, at_most: int) -> int:
        return min(at_most, len(Split(self.data, split)))

    def _crops(
        self, split: str, at_most: int, world: World | None = None
    ) -> Iterator[torch.Tensor]:
        """This rank's share of images spread evenly over a split, in batches."""
        images, count = Split(self.data, split), self._count(split, at_most)
        own = (world or self.world).share(count)
        size, per_batch = self.dvae.shape.image_size, self.params.batch_size // self.world.size
        for start in range(0, len(own), per_batch):
            records = [images[i * len(images) // count] for i in own[start : start + per_batch]]
            yield to_tensor([centre_crop(record.image(), size) for record in records])


def warn_of_collapse(quality: dict[str, float], codes: int, positions: int) -> None:
    used = round(quality["codes_used"] * codes)
    few = used < COLLAPSED_SHARE * min(codes, positions)
    if few or quality["code_perplexity"] < min(COLLAPSED_PERPLEXITY, codes / 4):
        warn(
            f"the dVAE's codebook has collapsed: {used} of {codes} codes in use, perplexity "
            f"{quality['code_perplexity']:.1f}. Train for longer, raise train_dvae.kl_weight, "
            "or set train_dvae.cosine_codebook."
        )
