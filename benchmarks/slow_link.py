"""Steps on 2 machines x 2 shards, the machines being network namespaces on a slow link.

Needs root, and iproute2's `ip` and `tc`. The namespaces are removed afterwards.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from pipeline.config.shape import PriorShape
from pipeline.config.train_prior import Compression, TrainPriorParams
from pipeline.core.world import World, join_world
from pipeline.distributed.mesh import build_mesh
from pipeline.distributed.plan import PriorPlan
from pipeline.models.prior.batch import TokenBatch, make_batch
from pipeline.models.prior.model import initial_weights, new_prior
from pipeline.training.prior_update import PriorUpdater

SHAPE = PriorShape(128, 8, 64, grid=4, width=256, layers=12, heads=4, kernel=3)
RANK = 58  # the paper's 0.226 of the width
LINK, ADDRESS = "link0", "10.77.0.{}"
Step = Callable[[], object]


def _run(command: str) -> None:
    subprocess.run(command.split(), check=True)


def _params(rank: int | None) -> TrainPriorParams:
    return TrainPriorParams(activation_checkpointing=False, compression=Compression(rank=rank))


def _tessera(world: World, batch: TokenBatch, rank: int | None) -> Step:
    updater = PriorUpdater(SHAPE, _params(rank), build_mesh(world), 0)
    updater.model.load(initial_weights(updater.model.prior, 0))
    return lambda: updater.update([batch], 0, 1e-4)


def _ddp(batch: TokenBatch, rank: int | None) -> Step:
    """PyTorch's hook cannot shard, so each of the four ranks holds the model, in float32."""
    from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook as hook

    model = torch.nn.parallel.DistributedDataParallel(new_prior(SHAPE, 0), bucket_cap_mb=1000)
    if rank is not None:
        model.register_comm_hook(hook.PowerSGDState(None, rank, 2), hook.powerSGD_hook)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-4)

    def step() -> None:
        model(batch).sum().backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def _timed(step: Step, world: World, steps: int) -> dict[str, float]:
    counter = Path(f"/sys/class/net/{LINK}/statistics/tx_bytes")
    world.barrier()
    sent, start = int(counter.read_text()), time.perf_counter()
    for _ in range(steps):
        step()
    world.barrier()
    seconds = (time.perf_counter() - start) / steps
    return {"seconds": seconds, "bytes_sent": (int(counter.read_text()) - sent) / steps}


def _on_slow_link(step: Step, world: World, mbits: float, steps: int) -> dict[str, float]:
    step(), step()  # PyTorch's hook compresses from the third step
    free = _timed(step, world, 1)
    first_of_machine = world.rank % world.ranks_per_machine == 0
    if first_of_machine:
        _run(f"tc qdisc add dev {LINK} root tbf rate {mbits}mbit burst 64kb limit 64mb")
    figures = _timed(step, world, steps)
    if first_of_machine:
        _run(f"tc qdisc del dev {LINK} root")
    return figures | {"seconds_on_a_fast_link": free["seconds"]}


def be_a_rank(mbits: float) -> None:
    with join_world(ranks_per_machine=2, timeout_minutes=10) as world:
        torch.manual_seed(world.rank)
        batch = make_batch(torch.randint(128, (2, 8)), torch.randint(64, (2, 16)))
        results: dict[str, Any] = {}
        for name, rank in (("plain", None), ("powersgd", RANK)):
            results[name] = _on_slow_link(_tessera(world, batch, rank), world, mbits, 2)
            planned = (
                PriorPlan(SHAPE, _params(rank), world).bytes_between_machines()
                * world.ranks_per_machine
            )
            results[name]["bytes_planned"] = planned
            # Half the rank, since a shard's factors have half of it too.
            results[f"ddp_{name}"] = _on_slow_link(_ddp(batch, rank and rank // 2), world, mbits, 1)
        results["speed_up"] = results["plain"]["seconds"] / results["powersgd"]["seconds"]
        if world.is_main:
            print(json.dumps(results, indent=2))


def main(mbits: float) -> None:
    hosts = [f"tessera-{os.getpid()}-{machine}" for machine in range(2)]
    environment = os.environ | {
        "MASTER_ADDR": ADDRESS.format(1),
        "MASTER_PORT": "29500",
        "WORLD_SIZE": "4",
        "GLOO_SOCKET_IFNAME": LINK,
        "OMP_NUM_THREADS": "1",
    }
    try:
        for host in hosts:
            _run(f"ip netns add {host}")
        _run(f"ip -n {hosts[0]} link add {LINK} type veth peer name {LINK} netns {hosts[1]}")
        for number, host in enumerate(hosts, 1):
            _run(f"ip -n {host} address add {ADDRESS.format(number)}/24 dev {LINK}")
            _run(f"ip -n {host} link set {LINK} mtu 32000 up")  # so that headers add little
            _run(f"ip -n {host} link set lo up")
        module = [sys.executable, "-m", "benchmarks.slow_link", "--rank", f"--mbits={mbits}"]
        ranks = [
            subprocess.Popen(
                ["ip", "netns", "exec", hosts[rank // 2], *module],
                env=environment | {"RANK": str(rank)},
            )
            for rank in range(4)
        ]
        sys.exit(max(abs(rank.wait()) for rank in ranks))
    finally:
        for host in hosts:
            subprocess.run(["ip", "netns", "delete", host], check=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mbits", type=float, default=10, help="the link's rate each way")
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    (be_a_rank if arguments.rank else main)(arguments.mbits)
