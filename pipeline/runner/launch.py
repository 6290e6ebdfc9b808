"""Start a stage's ranks with torchrun, on this host or through a cluster's launcher."""

import logging
import os
import shlex
import shutil
import signal
import socket
import sys
import tempfile
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.config.distributed import DistributedParams
from pipeline.core.devices import gpu_count, resolve_device
from pipeline.core.errors import TesseraError, user_errors
from pipeline.core.signals import stop_requests
from pipeline.core.world import LOST_PEER
from pipeline.runner.heartbeat import FOLDER_VARIABLE
from pipeline.runner.runtime import allow_many_open_files
from pipeline.runner.srun import run_srun
from pipeline.runner.watchdog import Watchdog, local_ranks

INTERRUPTED = 130
AS_RANK = ("-m", "pipeline.runner.rank")
GO_ON = "`dvc repro` goes on from the last checkpoint or shard."


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def launch(module: str, machines: int, params: DistributedParams, device_name: str) -> None:
    """Without a launcher every rank runs on this host, grouped into machines all the same."""
    if params.launcher is None:
        ranks = machines * params.processes_per_machine
        check_this_host(ranks, device_name)
        torchrun(ranks, params.timeout_minutes, ["--standalone", *AS_RANK, module])
        return
    command = launcher_command(module, machines, params)
    if shutil.which(command[0]) is None:
        raise TesseraError(
            f"distributed.launcher: there is no command `{command[0]}` here. "
            "Run on the cluster, or set it to null to start every rank on this host."
        )
    if Path(command[0]).name == "srun":
        raise SystemExit(run_srun(command))
    os.execvp(command[0], command)  # so that signals meant for the stage reach the launcher


def launcher_command(module: str, machines: int, params: DistributedParams) -> list[str]:
    try:
        launcher = shlex.split(str(params.launcher).replace("{machines}", str(machines)))
    except ValueError as error:
        raise TesseraError(f"distributed.launcher: {error}. Mend its quotes.") from None
    host = os.environ.get("MASTER_ADDR", socket.gethostname())
    return [
        *launcher,
        *(sys.executable, "-m", "pipeline.runner.launch"),
        *(str(params.processes_per_machine), str(params.timeout_minutes)),
        f"--nnodes={machines}",
        "--rdzv-backend=c10d",
        f"--rdzv-id={uuid.uuid4().hex}",
        f"--rdzv-endpoint={host}:{os.environ.get('MASTER_PORT', '29400')}",
        *AS_RANK,
        module,
    ]


def torchrun(ranks: int, timeout_minutes: float, arguments: Sequence[str]) -> None:
    """Run torchrun in this process. A rank prints its own error, so the report is cut short."""
    from torch.distributed import DistError
    from torch.distributed.elastic.multiprocessing import SignalException
    from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
    from torch.distributed.elastic.rendezvous import RendezvousError
    from torch.distributed.run import parse_args, run

    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, (os.cpu_count() or 1) // ranks)))
    allow_many_open_files()
    logging.disable(logging.ERROR)
    # torchrun kills its ranks 30 s after a signal that it handles, checkpoint or not.
    options = [f"--nproc-per-node={ranks}", "--signals-to-handle=SIGHUP,SIGQUIT", *arguments]
    with tempfile.TemporaryDirectory() as folder, stop_requests(_stop_ranks) as stop:
        os.environ[FOLDER_VARIABLE] = folder
        watchdog = Watchdog(ranks, 60 * timeout_minutes, Path(folder))
        watchdog.start()
        try:
            run(parse_args(options))
        except SignalException:
            raise KeyboardInterrupt from None
        except (RendezvousError, DistError):
            if stop.made:
                raise KeyboardInterrupt from None
            fault = watchdog.fault or (
                "this machine cannot reach the job's first one. Unless that failed above, "
                "check MASTER_ADDR and MASTER_PORT."
            )
            raise TesseraError(f"{fault} {GO_ON}") from None
        except ChildFailedError as error:
            if watchdog.fault:
                raise TesseraError(f"{watchdog.fault} {GO_ON}") from None
            raise _outcome(error.failures, stop.made) from None
        finally:
            watchdog.finished.set()


def _outcome(failures: Mapping[int, Any], asked_to_stop: bool) -> BaseException:
    rank, failure = min(failures.items(), key=lambda item: _blame(item[1].exitcode))
    if failure.exitcode == INTERRUPTED or (asked_to_stop and _blame(failure.exitcode)):
        return KeyboardInterrupt()
    if failure.exitcode == LOST_PEER:
        return TesseraError(f"rank {rank} lost touch with another. {GO_ON}")
    if failure.exitcode > 0:
        return TesseraError(f"rank {rank} failed, with the error above.")
    cause = f"killed by {failure.signal_name()}, perhaps for want of memory"
    return TesseraError(f"rank {rank} was {cause}. {GO_ON}")


def _stop_ranks() -> None:
    """A rank that trains ends its step and saves. Any other ends at once."""
    ranks = local_ranks()
    if not ranks:
        raise KeyboardInterrupt
    for process in ranks.values():
        with suppress(ProcessLookupError):
            os.kill(process.pid, signal.SIGTERM)


def _blame(exit_code: int) -> int:
    """Ranks that were asked to stop, or that only lost a peer, come last."""
    return {INTERRUPTED: 1, LOST_PEER: 2, -signal.SIGTERM: 3, -signal.SIGUSR1: 3}.get(exit_code, 0)


def check_this_host(ranks: int, device_name: str) -> None:
    gpus = gpu_count(resolve_device(device_name, ranks=ranks))
    room = gpus or max(8, 2 * (os.cpu_count() or 1))
    if ranks > room:
        raise TesseraError(
            f"distributed.machines x distributed.processes_per_machine asks for {ranks} ranks, "
            f"and this host has {f'{gpus} GPUs' if gpus else f'no GPU and room for {room}'}. "
            "Lower them, or set distributed.launcher to reach other hosts."
        )


def _import_torch_quietly() -> None:
    """Else every machine prints C++ stack traces when the first one leaves. Ranks still warn."""
    if "TORCH_CPP_LOG_LEVEL" not in os.environ:
        os.environ["TORCH_CPP_LOG_LEVEL"] = "ERROR"
        import torch  # noqa: F401

        del os.environ["TORCH_CPP_LOG_LEVEL"]


if __name__ == "__main__":
    with user_errors():
        _import_torch_quietly()
        torchrun(int(sys.argv[1]), float(sys.argv[2]), sys.argv[3:])
