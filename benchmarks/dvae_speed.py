"""Encoding and decoding against OpenAI's code (PyPI `dall-e`): full size, float32, same weights.

    python -m benchmarks.dvae_speed

Both sides go from uint8 images to codes and back. They take turns, and the best time counts.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import dall_e
import torch
import torch.nn.functional as F

from pipeline.models.dvae.openai import load_openai_dvae
from pipeline.runner.runtime import keep_freed_memory


@torch.no_grad()
def measure(
    size: int = 256, batch: int = 1, rounds: int = 6, clock: Callable[[], float] = time.perf_counter
) -> dict[str, float]:
    keep_freed_memory()
    torch.manual_seed(0)
    encoder, decoder = dall_e.Encoder(), dall_e.Decoder()
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "encoder.pkl"), Path(folder, "decoder.pkl")
        torch.save(encoder, paths[0])
        torch.save(decoder, paths[1])
        dvae = load_openai_dvae(*paths, size)
    images = torch.randint(256, (batch, 3, size, size), dtype=torch.uint8)
    codes = torch.randint(dvae.shape.codes, (batch, dvae.shape.grid, dvae.shape.grid))

    def openai_encode() -> torch.Tensor:
        return encoder(dall_e.map_pixels(images / 255)).argmax(1)

    def openai_decode() -> torch.Tensor:
        statistics = decoder(F.one_hot(codes, dvae.shape.codes).permute(0, 3, 1, 2).float())
        return (dall_e.unmap_pixels(statistics[:, :3].sigmoid()) * 255).round().byte()

    calls = {
        "dvae_encode": lambda: dvae.encode(images),
        "openai_encode": openai_encode,
        "dvae_decode": lambda: dvae.decode(codes),
        "openai_decode": openai_decode,
    }
    best, results = dict.fromkeys(calls, torch.inf), {}
    for _ in range(rounds):
        for name, call in calls.items():
            start = clock()
            results[name] = call()
            best[name] = min(best[name], clock() - start)
    ratios = {}
    for job in ("encode", "decode"):
        if (results[f"dvae_{job}"] != results[f"openai_{job}"]).float().mean() > 0.01:
            raise RuntimeError(f"the two sides {job} differently")
        ratios[f"dvae_{job}_vs_openai"] = best[f"openai_{job}"] / best[f"dvae_{job}"]
    seconds = {f"{name}_seconds": value for name, value in best.items()}
    return {"dvae_vs_openai": min(ratios.values()), **ratios, **seconds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256, help="pixels, a multiple of 8")
    parser.add_argument("--batch", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    given = parser.parse_args()
    timer = time.process_time if given.cpu_time else time.perf_counter
    print(json.dumps(measure(given.size, given.batch, given.rounds, timer), indent=2))
