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
from benchmarks.limits import peak_flops, sampling_flops, training_flops
from benchmarks.sampling_speed import CANDIDATES
from benchmarks.timing import Work, best_in_turn, seconds
from benchmarks.training_speed import (
    BATCH,
    CPU,
    SHAPE,
    WORDS,
    random_tokens,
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


def with_shares(times: dict[str, float], limit: float) -> dict[str, float]:
    """`limit` is the time that the work's matmuls would take at the peak."""
    shares = {f"{name}_share_of_matmul_peak": limit / time for name, time in times.items()}
    return {f"{name}_seconds": time for name, time in times.items()} | shares


def training(name: str, shape: PriorShape, batch: int, words: int, rounds: int) -> dict[str, float]:
    """In the precision that `auto` chooses here. Each side counts at its best, compiled or not."""
    dtype = resolve_precision("auto", CPU)
    precision, modes = str(dtype).removeprefix("torch."), (False, True)
    steps = [tessera_step(shape, precision, batch, words, compiled) for compiled in modes]
    peers = [gpt_step(shape, dtype, batch, words, compiled) for compiled in modes]
    first_step = seconds(steps[1])
    times = best_in_turn(*steps, *peers, rounds=rounds)
    peak, dense = peak_flops(dtype), replace(shape, attention="dense")
    ours = {f"{name}_eager": times[0], f"{name}_compiled": times[1]}
    theirs = {f"{name}_eager_gpt": times[2], f"{name}_compiled_gpt": times[3]}
    return {
        f"{name}_vs_compiled_gpt": min(theirs.values()) / min(ours.values()),
        f"{name}_start_up_seconds": first_step - times[1],
        **with_shares(ours, training_flops(shape, batch, words) / peak),
        **with_shares(theirs, training_flops(dense, batch, words) / peak),
    }


def sampling(shape: PriorShape, rounds: int) -> dict[str, float]:
    """In float32, since CTranslate2 has no 16-bit type on a processor."""
    gpt, text = DenseGpt(shape).eval(), torch.randint(1, shape.codes, (shape.text_length,))
    uniforms = torch.rand(CANDIDATES, shape.image_length)
    gpt.sample(text, uniforms[:, :4])
    works: dict[str, Work] = {
        "sample_eager": sampling_speed.tessera(shape, torch.float32),
        "sample_preallocated": lambda: gpt.sample(text, uniforms),
    }
    turns = [{name: seconds(work) for name, work in works.items()} for _ in range(rounds)]
    ours = {name: min(turn[name] for turn in turns) for name in works}
    theirs = {"sample_preallocated": ours.pop("sample_preallocated")}
    peak, dense = peak_flops(torch.float32), replace(shape, attention="dense")
    # Last, since its threads would slow PyTorch's.
    theirs["sample_ctranslate2"] = ctranslate2_seconds(gpt, text)
    return {
        "sample_vs_best_peer": min(theirs.values()) / min(ours.values()),
        "matmul_peak_gflops": peak / 1e9,
        **with_shares(ours, sampling_flops(shape, CANDIDATES) / peak),
        **with_shares(theirs, sampling_flops(dense, CANDIDATES) / peak),
    }


def ctranslate2_seconds(gpt: DenseGpt, text: torch.Tensor) -> float:
    shape = gpt.shape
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

    return seconds(generate)


def measure(width: int = 256) -> dict[str, float]:
    keep_freed_memory()
    shape = replace(SHAPE, width=width, heads=width // 64)
    figures = training("train", shape, BATCH, WORDS, rounds=4 if shape == SHAPE else 1)
    if shape == SHAPE:
        figures |= training("train_small", DEMO_SHAPE, DEMO_BATCH, DEMO_WORDS, rounds=20)
    return figures | sampling(shape, rounds=2 if shape == SHAPE else 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=256, help="a multiple of 64")
    print(json.dumps(measure(parser.parse_args().width), indent=2))
