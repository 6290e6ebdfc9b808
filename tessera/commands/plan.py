"""`tessera plan`: the size, memory, traffic and time of the prior's training."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

from pipeline.config.load import load_params, parse_params
from pipeline.core.world import World
from tessera.template import profile_content


def _positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number above 0, not {text!r}")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--profile", help="plan this profile, not params.yaml")
    parser.add_argument(
        "--tflops", type=_positive, default=40, help="what one GPU sustains (default: 40, a V100)"
    )
    parser.add_argument(
        "--gbits", type=_positive, default=25, help="a machine's link, in Gbit/s (default: 25)"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    figures = _figures(arguments.profile, arguments.tflops, arguments.gbits)
    print(json.dumps(figures, indent=2) if arguments.json else _table(figures))


def _figures(profile: str | None, tflops: float, gbits: float) -> dict[str, Any]:
    if profile is None and Path("params.yaml").exists():
        params = load_params()
    else:
        params = parse_params(profile_content(profile or "demo"), f"profile {profile}")
    from pipeline.distributed.plan import Plan

    prior, placement = params.train_prior, params.distributed
    world = World(0, placement.machines_for("train_prior"), placement.processes_per_machine)
    grid = params.data.image_size // params.train_dvae.downsampling
    shape = prior.shape(params.train_bpe.vocabulary_size, params.train_dvae.codes, grid)
    plan = Plan(shape, prior, world)
    compute = plan.flops_per_step() / (world.size * tflops * 1e12)
    network = plan.bytes_between_machines() * world.shards * 8 / (gbits * 1e9)
    return {
        "parameters": plan.resblock_parameters,
        "total_parameters": plan.total_parameters,
        "compression_rate": plan.compression_rate,
        "machines": world.machines,
        "gpus": world.size,
        "gpu_memory_bytes": sum(plan.memory().values()),
        "gpu_memory_parts": plan.memory(),
        "bytes_between_machines": plan.bytes_between_machines(),
        "bytes_between_machines_uncompressed": plan.bytes_between_machines(compressed=False),
        "bytes_within_machine": plan.bytes_within_machine(),
        "flops_per_step": plan.flops_per_step(),
        "assumed": {"tflops": tflops, "gbits": gbits},
        "compute_seconds_per_step": compute,
        "network_seconds_per_step": network,
        "steps": prior.steps,
        "training_seconds": prior.steps * max(compute, network),
    }


def _size(count: float) -> str:
    return f"{count / 2**30:,.2f} GiB" if count >= 2**28 else f"{count / 2**20:,.1f} MiB"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.3g} s"


def _table(figures: dict[str, Any]) -> str:
    assumed = figures["assumed"]
    rows = {
        "Parameters in the resblocks": f"{figures['parameters']:,}",
        "  with embeddings and logits": f"{figures['total_parameters']:,}",
        "Machines, GPUs": f"{figures['machines']:,}, {figures['gpus']:,}",
        "Memory on each GPU": _size(figures["gpu_memory_bytes"]),
        **{f"  {part}": _size(size) for part, size in figures["gpu_memory_parts"].items()},
        "Compression rate": f"{figures['compression_rate']:.1%}",
        "A GPU sends other machines, a step": _size(figures["bytes_between_machines"]),
        "  without compression": _size(figures["bytes_between_machines_uncompressed"]),
        "  and its own machine": _size(figures["bytes_within_machine"]),
        f"A step's arithmetic at {assumed['tflops']:g} TFLOPS": _duration(
            figures["compute_seconds_per_step"]
        ),
        f"A step's traffic at {assumed['gbits']:g} Gbit/s": _duration(
            figures["network_seconds_per_step"]
        ),
        f"{figures['steps']:,} steps, the two overlapped": _duration(figures["training_seconds"]),
    }
    return "\n".join(f"{label:<40}{value:>16}" for label, value in rows.items())
