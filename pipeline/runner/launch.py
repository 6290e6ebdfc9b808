"""Start a stage's ranks with torchrun, on this host or through a cluster's launcher."""

import logging
import os
import shlex
import signal
import socket
import sys
import uuid
from collections.abc import Sequence

from pipeline.config.distributed import DistributedParams
from pipeline.core.errors import TesseraError, user_errors
from pipeline.core.world import LOST_PEER


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def launch(module: str, machines: int, params: DistributedParams) -> None:
    """Without a launcher every rank runs on this host, grouped into machines all the same."""
    if params.launcher is None:
        ranks = machines * params.processes_per_machine
        _check_this_host(ranks)
        torchrun(ranks, ["--standalone", *_as_rank(module)])
        return
    command = launcher_command(module, machines, params)
    try:
        os.execvp(command[0], command)  # so that signals meant for the stage reach the launcher
    except FileNotFoundError:
        raise TesseraError(
            f"distributed.launcher: there is no command `{command[0]}` here. "
            "Run on the cluster, or set it to null to start every rank on this host."
        ) from None


def launcher_command(module: str, machines: int, params: DistributedParams) -> list[str]:
    try:
        launcher = shlex.split(str(params.launcher).replace("{machines}", str(machines)))
    except ValueError as error:
        raise TesseraError(f"distributed.launcher: {error}. Mend its quotes.") from None
    host = os.environ.get("MASTER_ADDR", socket.gethostname())
    return [
        *launcher,
        *(sys.executable, "-m", "pipeline.runner.launch", str(params.processes_per_machine)),
        f"--nnodes={machines}",
        "--rdzv-backend=c10d",
        f"--rdzv-id={uuid.uuid4().hex}",
        f"--rdzv-endpoint={host}:{os.environ.get('MASTER_PORT', '29400')}",
        *_as_rank(module),
    ]


def _as_rank(module: str) -> list[str]:
    return ["-m", "pipeline.runner.rank", module]


def torchrun(ranks: int, arguments: Sequence[str]) -> None:
    """Run torchrun in this process. A rank prints its own error, so the report is cut short."""
    from torch.distributed.elastic.multiprocessing import SignalException
    from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
    from torch.distributed.run import parse_args, run

    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, (os.cpu_count() or 1) // ranks)))
    logging.disable(logging.ERROR)
    try:
        run(parse_args([f"--nproc-per-node={ranks}", *arguments]))
    except SignalException:
        raise KeyboardInterrupt from None
    except ChildFailedError as error:
        rank, failure = min(error.failures.items(), key=lambda item: _blame(item[1].exitcode))
        if failure.exitcode > 0:
            raise TesseraError(f"rank {rank} failed, with the error above.") from None
        raise TesseraError(
            f"rank {rank} was killed by {failure.signal_name()}, perhaps for want of memory. "
            "`dvc repro` goes on from the last checkpoint."
        ) from None


def _blame(exit_code: int) -> int:
    """Ranks that only lost a peer, or that torchrun stopped, come last."""
    return {LOST_PEER: 1, 130: 1, -signal.SIGTERM: 2}.get(exit_code, 0)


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


if __name__ == "__main__":
    with user_errors():
        torchrun(int(sys.argv[1]), sys.argv[2:])
