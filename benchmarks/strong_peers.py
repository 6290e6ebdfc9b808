"""Training and sampling against the dense GPT of dense_gpt.py, each peer at its own best.

python -m benchmarks.strong_peers [--width 256]
"""

import argparse
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from benchmarks import sampling_speed
from benchmarks.dense_gpt import DenseGpt, as_ctranslate2
from benchmarks.sampling_speed import CANDIDATES
from benchmarks.timing import Work, seconds
from benchmarks.training_speed import (
    BATCH,
    CPU,
    SHAPE,
    WORDS,
    best_in_turn,
    random_tokens,
    share_of_peak,
    tessera_step,
)
from pipeline.config.shape import PriorShape
from pipeline.numerics.precision import autocast, resolve_precision
from pipeline.runner.runtime import keep_freed_memory

DEMO_SHAPE = PriorShape(
    width=128, layers=4, heads=2, grid=8, kernel=7, text_length=12, text_vocabulary=2048, codes=512
)
DEMO_BATCH, DEMO_WORDS = 32, 6


def gpt_step(shape: PriorShape, dtype: torch.dtype, batch: int, words: int, compiled: bool) -> Work:
    gpt = DenseGpt(shape)
    optimizer = torch.optim.AdamW(gpt.parameters(), 1e-4, fused=True)
    loss: Any = torch.compile(gpt, dynamic=False) if compiled else gpt
    text, codes = random_tokens(shape, batch, words)

    def step() -> None:
        with autocast(CPU, dtype):
            value = loss(text.clamp(min=0), codes, words)
        value.backward()
        torch.nn.utils.clip_grad_norm_(gpt.parameters(), 4.0)
        optimizer.step()
        optimizer.zero_grad()

    return step


def training(name: str, shape: PriorShape, batch: int, words: int, rounds: int) -> dict[str, float]:
    """In the precision that `auto` chooses here."""
    dtype = resolve_precision("auto", CPU)
    step = tessera_step(shape, str(dtype).removeprefix("torch."), batch, words)
    peers = (gpt_step(shape, dtype, batch, words, compiled) for compiled in (False, True))
    ours, eager, compiled = best_in_turn(step, *peers, rounds=rounds)
    return {
        f"{name}_vs_compiled_gpt": min(eager, compiled) / ours,
        f"{name}_seconds": ours,
        f"{name}_eager_gpt_seconds": eager,
        f"{name}_compiled_gpt_seconds": compiled,
        f"{name}_share_of_matmul_peak": share_of_peak(step, ours, dtype),
    }


def sampling(shape: PriorShape) -> dict[str, float]:
    """In float32, since CTranslate2 has no 16-bit type on a processor."""
    gpt, text = DenseGpt(shape).eval(), torch.randint(1, shape.codes, (shape.text_length,))
    ours = sampling_speed.tessera(shape, torch.float32)
    uniforms = torch.rand(CANDIDATES, shape.image_length)
    gpt.sample(text, uniforms[:, :4])
    first, preallocated = seconds(ours), seconds(lambda: gpt.sample(text, uniforms))
    with tempfile.TemporaryDirectory() as folder:
        generator = as_ctranslate2(gpt, Path(folder))
    *shared, last = map(str, text.tolist())

    def generate() -> None:
        results = generator.generate_batch(
            [[last]] * CANDIDATES,
            static_prompt=shared,
            min_length=shape.image_length,
            max_length=shape.image_length,
            sampling_topk=0,
            include_prompt_in_result=False,
        )
        assert len(results[0].sequences_ids[0]) == shape.image_length

    own = min(first, seconds(ours))
    translated = seconds(generate)  # last, since its threads would slow PyTorch's
    return {
        "sample_vs_best_peer": min(preallocated, translated) / own,
        "sample_float32_seconds": own,
        "sample_preallocated_seconds": preallocated,
        "sample_ctranslate2_seconds": translated,
    }


def measure(width: int = 256) -> dict[str, float]:
    keep_freed_memory()
    shape = replace(SHAPE, width=width, heads=width // 64)
    figures = training("train", shape, BATCH, WORDS, rounds=4 if shape == SHAPE else 1)
    if shape == SHAPE:
        figures |= training("train_small", DEMO_SHAPE, DEMO_BATCH, DEMO_WORDS, rounds=20)
    return figures | sampling(shape)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=256, help="a multiple of 64")
    print(json.dumps(measure(parser.parse_args().width), indent=2))
