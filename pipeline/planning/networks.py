"""What one image costs in each network but the prior, traced on the meta device where possible."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from pipeline.config.schema import Params
from pipeline.config.train_clip import TrainClipParams
from pipeline.models.dvae.model import DiscreteVAE
from pipeline.models.vqgan.pretrained import load_pretrained
from pipeline.overlap.matcher import SIDE, Matcher
from pipeline.training.dvae_start import dvae_shape

LIVE_MAPS = 4  # without autograd: a resblock's input and output, and two inside it
TRAINING_BYTES = 20  # for each parameter: itself, its gradient, two moments and its average


@dataclass(frozen=True)
class Network:
    """Counts for one image's forward pass. The maps are numbers of values."""

    parameters: int
    flops: int
    kept_maps: int  # for the backward pass
    largest_map: int

    def training_memory(self, images: int, value_bytes: int) -> int:
        return TRAINING_BYTES * self.parameters + images * value_bytes * self.kept_maps

    def inference_memory(self, images: int, value_bytes: int) -> int:
        return 4 * self.parameters + images * value_bytes * LIVE_MAPS * self.largest_map


# These two stand for any pretrained CLIP and any feature extractor, so that none is downloaded.
VIT_B_32 = Network(151_000_000, 8_800_000_000, 0, 50 * 3072)
INCEPTION = Network(24_000_000, 11_400_000_000, 0, 64 * 147**2)


def trace(module: nn.Module, forward: Callable[[], Any]) -> Network:
    weights = {weight.untyped_storage()._cdata for weight in module.parameters()}
    kept: dict[int, torch.Tensor] = {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        if (storage := tensor.untyped_storage()._cdata) not in weights:
            kept[storage] = tensor
        return tensor

    with (
        FlopCounterMode(display=False) as counter,
        torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor),
    ):
        forward()
    sizes = [tensor.numel() for tensor in kept.values()]
    parameters = sum(weight.numel() for weight in module.parameters())
    return Network(parameters, counter.get_total_flops(), sum(sizes), max(sizes, default=0))


@dataclass(frozen=True)
class Tokenizer:
    codes: int
    grid: int
    encoder: Network
    decoder: Network


def image_tokenizer(params: Params) -> Tokenizer:
    size = params.data.image_size
    if params.train_dvae.pretrained is not None:
        return _pretrained_tokenizer(params.train_dvae.pretrained, size)
    shape = dvae_shape(params.train_dvae, size)
    if shape.latent_size:  # a stand-in: a researcher's quantiser need not run on the meta device
        shape = replace(shape, quantiser="cosine", quantiser_options={})
    with torch.device("meta"):
        dvae = DiscreteVAE(shape)
    codes, grid = shape.codes, shape.grid
    image = torch.empty(1, 3, size, size, dtype=torch.uint8, device="meta")
    mixture = torch.empty(1, grid, grid, codes, device="meta", requires_grad=True)
    encoder = trace(dvae.encoder, lambda: dvae.logits(image).softmax(-1))
    decoder = trace(dvae.decoder, lambda: dvae.statistics(dvae.quantiser.mix(mixture)))
    return Tokenizer(codes, grid, encoder, decoder)


def _pretrained_tokenizer(given: str, size: int) -> Tokenizer:
    """Only its files know its layers. Each half is charged with the weights of both."""
    vqgan = load_pretrained(given, size)
    network, shape = vqgan.network.to("meta"), vqgan.shape
    pixels = torch.empty(1, 3, size, size, device="meta", requires_grad=True)
    dimensions = network.code_vectors().shape[1]
    vectors = torch.empty(1, dimensions, shape.grid, shape.grid, device="meta", requires_grad=True)
    encoder = trace(network, lambda: network.logits(network.latents(pixels)).softmax(-1))
    decoder = trace(network, lambda: network.pixels(vectors))
    return Tokenizer(shape.codes, shape.grid, encoder, decoder)


def matcher(width: int) -> Network:
    with torch.device("meta"):
        model = Matcher(width)
    return trace(model, lambda: model(torch.empty(1, 1, SIDE, SIDE, device="meta")))


def reranker(params: TrainClipParams) -> Network:
    """A small one is two transformers, each with 12 width² parameters in a layer."""
    if params.pretrained is not None:
        return VIT_B_32
    patches, width = params.patches_per_side**2, params.width
    visits = params.image_layers * patches + params.text_layers * params.text_length
    layers = params.image_layers + params.text_layers
    parameters, flops = 12 * width**2 * layers, 24 * width**2 * visits
    return Network(parameters, flops, 16 * width * visits, 4 * width * patches)
