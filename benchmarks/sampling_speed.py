"""Sampling against transformers' GPT-2 and DALLE-pytorch, on the same threads and precision.

python -m benchmarks.sampling_speed [--grid 8 --short-grid 2]
"""

import argparse
import json
import statistics
from dataclasses import replace

import torch

from benchmarks.peers import import_dalle_pytorch
from benchmarks.timing import Work, seconds
from pipeline.config.shape import PriorShape
from pipeline.data.bpe import Bpe
from pipeline.models.prior.inference import InferencePrior
from pipeline.models.prior.model import Prior, new_prior
from pipeline.models.prior.readers import caption_reader
from pipeline.models.prior.sampler import Sampling, prefill
from pipeline.numerics.precision import resolve_precision
from pipeline.sampling.candidates import CandidateSampler, Prompt

CANDIDATES = 32
CAPTION = "twenty bytes of it."  # 20 tokens without merges, with the space that the BPE puts first
PAPER_CANDIDATES = 512
PEER_LAYERS = {"row": "axial_row", "column": "axial_col", "convolutional": "conv_like"}


def tessera(shape: PriorShape, dtype: torch.dtype) -> Work:
    """As the sample stage calls it: from the caption's text to codes, set-up included."""
    prior, reader = new_prior(shape, 0).eval(), caption_reader("bpe", Bpe([]), shape.text_length)
    sampler = CandidateSampler(prior, reader, Sampling(), 0, CANDIDATES, dtype)
    return lambda: sampler.draw([Prompt(CAPTION)], CANDIDATES)


def cached_gpt2(shape: PriorShape, dtype: torch.dtype) -> Work:
    """Its vocabulary is the image's alone, so that its logits cost what Tessera's do."""
    from transformers import GPT2Config, GPT2LMHeadModel

    config = GPT2Config(
        vocab_size=shape.codes,
        n_positions=shape.length,
        n_embd=shape.width,
        n_layer=shape.layers,
        n_head=shape.heads,
        activation_function="gelu",
        bos_token_id=None,
        eos_token_id=None,
    )
    model = GPT2LMHeadModel(config).eval().to(dtype)  # type: ignore[arg-type]
    text = torch.randint(shape.codes, (1, shape.text_length)).expand(CANDIDATES, -1)

    def generate() -> None:
        drawn = model.generate(  # type: ignore[misc]
            text,
            attention_mask=torch.ones_like(text),
            do_sample=True,
            top_k=0,
            max_new_tokens=shape.image_length,
            use_cache=True,
        )
        assert len(drawn[0]) == shape.length

    return generate


def dalle_pytorch(shape: PriorShape, dtype: torch.dtype, use_cache: bool) -> Work:
    """Its `generate_images` ends by decoding, so it is given a dVAE that costs next to nothing."""
    peer = import_dalle_pytorch()
    vae = peer.DiscreteVAE(2 * shape.grid, shape.codes, codebook_dim=4, num_layers=1, hidden_dim=4)
    model = peer.DALLE(
        dim=shape.width,
        vae=vae,
        num_text_tokens=shape.text_vocabulary,
        text_seq_len=shape.text_length,
        depth=shape.layers,
        heads=shape.heads,
        dim_head=shape.width // shape.heads,
        attn_types=[PEER_LAYERS[mask] for mask in shape.masks],
        shift_tokens=False,
        rotary_emb=False,
    )
    text = torch.zeros(CANDIDATES, shape.text_length, dtype=torch.long)
    text[:, :20] = torch.arange(1, 21)

    def generate() -> None:
        with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
            model.generate_images(text, use_cache=use_cache)

    return generate


def cache_bytes() -> tuple[int, int]:
    """What the sampler allocates at the paper's size, and every key and value of each candidate."""
    shape = PriorShape()
    with torch.device("meta"), torch.inference_mode():
        text = torch.zeros(1, shape.text_length, dtype=torch.long)
        model = InferencePrior(Prior(shape), torch.float16, PAPER_CANDIDATES)
        caches, _ = prefill(model, text, text[:, :0], PAPER_CANDIDATES)
    dense = 2 * shape.layers * PAPER_CANDIDATES * shape.length * shape.width
    return sum(cache.nbytes for cache in caches if cache), dense * torch.float16.itemsize


def in_turn(ours: Work, peer: Work) -> tuple[float, float]:
    """The peer takes minutes and runs once, between runs of Tessera, whose median counts."""
    first, theirs = seconds(ours), seconds(peer)
    return statistics.median([first, seconds(ours), seconds(ours)]), theirs


def measure(grid: int = 32, short_grid: int = 4, width: int = 256) -> dict[str, float]:
    dtype = resolve_precision("auto", torch.device("cpu"))
    shape = PriorShape(grid=grid, width=width, layers=4, heads=width // 64)
    short, tiny = replace(shape, grid=short_grid), replace(shape, grid=2, text_length=20)
    for warm_up in (tessera(tiny, dtype), cached_gpt2(tiny, dtype)):
        warm_up()
    ours, gpt2 = in_turn(tessera(shape, dtype), cached_gpt2(shape, dtype))
    ours_short, dalle = in_turn(tessera(short, dtype), dalle_pytorch(short, dtype, False))
    dalle_cached = seconds(dalle_pytorch(short, dtype, True))
    cache, dense = cache_bytes()
    return {
        "sample_vs_cached_gpt2": gpt2 / ours,
        "sample_vs_dalle_pytorch": dalle / ours_short,
        "sample_vs_dalle_pytorch_with_cache": dalle_cached / ours_short,
        "sample_cache_vs_dense": dense / cache,
        "sample_seconds": ours,
        "sample_cached_gpt2_seconds": gpt2,
        "sample_short_seconds": ours_short,
        "sample_dalle_pytorch_seconds": dalle,
        "sample_dalle_pytorch_with_cache_seconds": dalle_cached,
        "sample_cache_bytes": cache,
        "sample_dense_cache_bytes": dense,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, default=32, help="codes a side, against GPT-2")
    parser.add_argument("--short-grid", type=int, default=4, help="against DALLE-pytorch")
    parser.add_argument("--width", type=int, default=256, help="a multiple of 64")
    print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
