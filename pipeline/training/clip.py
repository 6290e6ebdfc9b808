"""Make the reranker of section 2.6: a pretrained CLIP, or a small one trained on the pairs."""

from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from pipeline.config.train_clip import HEAD_WIDTH, TrainClipParams
from pipeline.core.errors import TesseraError
from pipeline.core.images import to_tensor
from pipeline.core.seeds import derive_seed
from pipeline.core.weights import read_description
from pipeline.core.world import World
from pipeline.data.augment import centre_crop, prior_view
from pipeline.data.bpe import Bpe
from pipeline.data.shards import Split
from pipeline.models.clip.contrastive import contrastive_loss
from pipeline.models.clip.pretrained import load_pretrained
from pipeline.models.clip.reranker import ClipShape, Reranker, clip_tokens
from pipeline.models.clip.store import KIND, load_reranker
from pipeline.numerics.precision import autocast, resolve_precision
from pipeline.runner.stage import Stage
from pipeline.training.batches import Order, draw_pair
from pipeline.training.data_parallel import DataParallelTrainer
from pipeline.training.loop import train
from pipeline.training.schedules import anneal, warm_up
from pipeline.training.starting_weights import check_same_shape, locate_model
from pipeline.training.validation.clip import retrieval_quality

FINAL_RATE_SHARE = 0.02  # above zero, so that an extended run still learns

Batch = tuple[torch.Tensor, torch.Tensor, int]


def small_reranker(params: TrainClipParams, bpe: Bpe, image_size: int, seed: int) -> Reranker:
    patch = max(1, image_size // params.patches_per_side)
    config = {
        "embed_dim": params.width,
        "vision_cfg": {
            "image_size": patch * params.patches_per_side,
            "patch_size": patch,
            "width": params.width,
            "head_width": HEAD_WIDTH,
            "layers": params.image_layers,
            # With few layers and steps these learn colours sooner than a class token does.
            "pool_type": "avg",
            "no_ln_pre": True,
        },
        "text_cfg": {
            "context_length": params.text_length + 1,
            "vocab_size": bpe.vocabulary_size + 1,
            "width": params.width,
            "heads": params.width // HEAD_WIDTH,
            "layers": params.text_layers,
        },
    }
    torch.manual_seed(derive_seed(seed, "clip"))
    return Reranker(ClipShape(config), bpe)


def take_weights(reranker: Reranker, start_from: str) -> str:
    """Fill `reranker` from a small one trained earlier, and return that one's fingerprint."""
    exported = Path(start_from).expanduser() / KIND
    folder = locate_model(str(exported) if exported.is_dir() else start_from, "clip")
    earlier = load_reranker(folder, reranker.device)
    found, wanted = (bpe and bpe.fingerprint for bpe in (earlier.bpe, reranker.bpe))
    if found != wanted:
        raise TesseraError(
            f"train_clip.start_from names a reranker with BPE {found or 'of OpenAI'}, and this "
            f"project's is {wanted}. Set train_bpe.start_from to the same model."
        )
    check_same_shape("clip", _sizes(earlier), _sizes(reranker))
    reranker.load_state_dict(earlier.state_dict())
    return str(read_description(folder, KIND)["fingerprint"])


def _sizes(reranker: Reranker) -> dict[str, int]:
    image, text = reranker.shape.config["vision_cfg"], reranker.shape.config["text_cfg"]
    return {
        "data.image_size": image["image_size"],
        "width": image["width"],
        "image_layers": image["layers"],
        "text_layers": text["layers"],
        "patches_per_side": image["image_size"] // image["patch_size"],
        "text_length": text["context_length"] - 1,
    }


@dataclass(frozen=True)
class PairBatches:
    pairs: Split
    order: Order
    bpe: Bpe
    params: TrainClipParams
    size: int

    def __call__(self, step: int) -> Batch:
        views, captions, params = [], [], self.params
        for index, rng in self.order.examples(step):
            record, caption = draw_pair(self.pairs, index, rng, params.favour_short_captions)
            image = record.image()
            views.append(
                prior_view(image, self.size, rng)
                if params.augment
                else centre_crop(image, self.size)
            )
            captions.append(caption)
        return to_tensor(views), *clip_tokens(self.bpe, captions, params.text_length + 1)


class ClipTrainer(DataParallelTrainer):
    def __init__(
        self, params: TrainClipParams, bpe: Bpe, data: Path, size: int, seed: int, world: World
    ) -> None:
        self.reranker = small_reranker(params, bpe, size, seed)
        super().__init__(
            self.reranker,
            world,
            resolve_precision(params.precision, world.device),
            betas=(0.9, 0.98),
            epsilon=1e-6,
            weight_decay=params.weight_decay,
            clip_norm=1.0,
        )
        self.use_muon(
            params.muon_rate_factor,
            lambda name, weight: weight.ndim == 4 or (weight.ndim == 2 and ".resblocks." in name),
        )
        self.params, self.data, self.size = params, data, size
        pairs = Split(data, "train")
        order = Order(len(pairs), params.batch_size, derive_seed(seed, "clip"), world)
        self.batches = PairBatches(pairs, order, bpe, params, size)

    def learning_rate(self, step: int) -> float:
        peak = self.params.learning_rate * warm_up(step, self.params.warmup_steps)
        return peak * anneal(step, 1, FINAL_RATE_SHARE, self.params.decay_steps)

    def loss(self, batch: Batch, step: int) -> tuple[torch.Tensor, dict[str, Any]]:
        images, tokens, cut = batch
        # On short sequences the processor's fused attention has a slow 16-bit backward pass.
        plain = self.world.device.type == "cpu" and self.dtype != torch.float32
        attention = sdpa_kernel(SDPBackend.MATH) if plain else nullcontext()
        with autocast(self.world.device, self.dtype), attention:
            features = self.reranker.image_features(images), self.reranker.text_features(tokens)
        log_scale, total = self.reranker.clip.logit_scale, self.params.batch_size
        loss = contrastive_loss(*features, log_scale, total, self.world)
        return loss, {"captions_cut_share": cut * self.world.size / total}

    def validate(self, step: int) -> dict[str, float]:
        at_most = self.params.validation_images
        quality = retrieval_quality(
            self.reranker, self.data, "val", at_most, self.size, self.dtype, self.world
        )
        return {f"val_{name}": value for name, value in quality.items()}


def make_reranker(
    params: TrainClipParams, data: Path, bpe: Path, size: int, stage: Stage
) -> tuple[Reranker, str]:
    """The reranker and where it came from. Its metrics and tables are written on the way."""
    world = stage.world

    def measure(split: str, prefix: str = "") -> dict[str, float]:
        dtype, at_most = resolve_precision(params.precision, world.device), params.validation_images
        quality = retrieval_quality(reranker, data, split, at_most, size, dtype, world)
        return {prefix + name: value for name, value in quality.items()}

    if params.pretrained is None:
        trainer = ClipTrainer(params, Bpe.load(bpe), data, size, stage.params.seed, world)
        start = params.start_from and take_weights(trainer.reranker, params.start_from)
        training = stage.training_run(starting_weights=start)
        stage.write_history(train(trainer, params, training, trainer.validate))
        reranker, origin = trainer.reranker.eval(), "trained on the same pairs as the prior"
    else:
        reranker = load_pretrained(params.model, params.pretrained).to(world.device)
        origin = f"open_clip's {params.model} with the weights {Path(params.pretrained).name}"
        stage.write_table("curve", [{"step": 0, "loss": measure("train")["loss"]}])
        stage.write_table("validation", [{"step": 0, **measure("val", "val_")}])
    stage.write_metrics(measure("test"))
    return reranker, origin
