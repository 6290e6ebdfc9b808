"""Run every check on every rank, and print what passed."""

import math
import os
import socket
from collections.abc import Callable, Iterable

import torch

from pipeline.core.devices import describe
from pipeline.core.errors import TesseraError, first_line, user_errors
from pipeline.core.world import World, join_world
from pipeline.runner.doctor.collectives import collective_checks
from pipeline.runner.doctor.kernels import Check, kernel_checks

SETTINGS = "TESSERA_DOCTOR"  # tells a rank the device's name and the ranks per machine
TIMEOUT_MINUTES = 10


def examine(world: World) -> list[str]:
    """The names of the checks that failed on any rank."""
    if world.is_main:
        ranks = f", {world.machines} x {world.size // world.machines} ranks" * (world.size > 1)
        print(f"Checking {describe(world.device)} with PyTorch {torch.__version__}{ranks}.")
    failed = _run(kernel_checks(world), world)
    if world.size > 1:
        failed += _run(collective_checks(world), world)
    elif world.is_main:
        print(
            "One process, so no collective was checked. --processes and --machines add more.",
            flush=True,
        )
    return failed


def _run(checks: Iterable[Check], world: World) -> list[str]:
    failed = []
    for name, measure, tolerance in checks:
        results = world.gather((*_attempt(measure), world.rank, socket.gethostname()))
        error, failure, rank, host = max(results, key=lambda result: result[0])
        outcome = failure or f"error {error:.1e}, allowed {tolerance:.0e}"
        if error > tolerance:
            failed.append(name)
            outcome += f" (rank {rank} on {host})" * (world.size > 1)
        if world.is_main:
            print(f"{'FAILED' if error > tolerance else 'passed'}  {name:<52}{outcome}", flush=True)
    return failed


def _attempt(measure: Callable[[], float]) -> tuple[float, str]:
    torch.manual_seed(0)
    try:
        error = measure()
    except Exception as failure:  # whatever the hardware raises is a finding
        return math.inf, f"{type(failure).__name__}: {first_line(failure)}"
    return math.inf if math.isnan(error) else error, ""


def main(device_name: str, ranks_per_machine: int) -> None:
    with join_world(ranks_per_machine, TIMEOUT_MINUTES, device_name) as world:
        failed = examine(world)
    if not world.is_main:
        return
    if failed:
        raise TesseraError(
            f"{len(failed)} of the checks failed. Avoid the precision or feature that each names, "
            "or set device to cpu."
        )
    print("Every check passed.")


if __name__ == "__main__":
    with user_errors():
        name, count = os.environ[SETTINGS].split()
        main(name, int(count))
