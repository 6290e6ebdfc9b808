"""Start a stage's ranks with torchrun, on this host or through a cluster's launcher."""

import os
import shlex
import socket
import sys
import uuid
from typing import NoReturn

from pipeline.config.distributed import DistributedParams
from pipeline.errors import TesseraError


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def torchrun_command(module: str, machines: int, params: DistributedParams) -> list[str]:
    """Without a launcher every rank runs on this host, grouped into machines all the same."""
    torchrun = [sys.executable, "-m", "torch.distributed.run"]
    shards = params.processes_per_machine
    if params.launcher is None:
        return [*torchrun, "--standalone", f"--nproc-per-node={machines * shards}", "-m", module]
    return [
        *shlex.split(params.launcher.replace("{machines}", str(machines))),
        *torchrun,
        f"--nnodes={machines}",
        f"--nproc-per-node={shards}",
        "--rdzv-backend=c10d",
        f"--rdzv-id={uuid.uuid4().hex}",
        f"--rdzv-endpoint={_rendezvous()}",
        "-m",
        module,
    ]


def launch(module: str, machines: int, params: DistributedParams) -> NoReturn:
    """Become torchrun, so that signals meant for the stage reach it."""
    ranks_here = params.processes_per_machine * (1 if params.launcher else machines)
    if params.launcher is None:
        _check_this_host(ranks_here)
    threads = max(1, (os.cpu_count() or 1) // ranks_here)
    os.environ.setdefault("OMP_NUM_THREADS", str(threads))
    command = torchrun_command(module, machines, params)
    try:
        os.execvp(command[0], command)
    except FileNotFoundError:
        raise TesseraError(
            f"distributed.launcher: there is no command `{command[0]}` here. "
            "Run on the cluster, or set it to null to start every rank on this host."
        ) from None


def _check_this_host(ranks: int) -> None:
    import torch

    gpus = torch.cuda.device_count()
    room = gpus or max(8, 2 * (os.cpu_count() or 1))
    if ranks > room:
        raise TesseraError(
            f"distributed.machines x distributed.processes_per_machine asks for {ranks} ranks, "
            f"and this host has {f'{gpus} GPUs' if gpus else f'no GPU and room for {room}'}. "
            "Lower them, or set distributed.launcher to reach other hosts."
        )


def _rendezvous() -> str:
    host = os.environ.get("MASTER_ADDR", socket.gethostname())
    return f"{host}:{os.environ.get('MASTER_PORT', '29400')}"
