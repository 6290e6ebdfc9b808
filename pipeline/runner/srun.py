"""Run Slurm's srun so that stopping a job leaves its ranks the time to write a checkpoint.

srun answers SIGTERM by killing its tasks, and Slurm may send SIGTERM to every descendant of the
job's script. So srun runs below an orphan, outside that tree. It is told to stop with SIGUSR1,
which it hands on to the tasks. They still belong to the job, and Slurm ends them with it.
"""

import os
import signal
import socket
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress

from pipeline.core.signals import stop_requests


def run_srun(command: Sequence[str]) -> int:
    """srun's exit status. Raises KeyboardInterrupt if it ended because it was asked to."""
    ours, theirs = socket.socketpair()

    def ask_to_stop() -> None:
        with suppress(OSError):
            ours.shutdown(socket.SHUT_WR)

    with ours, stop_requests(ask_to_stop) as stop:
        if (child := os.fork()) == 0:
            try:
                ours.close()
                os.setsid()
                if os.fork() == 0:
                    _attend(command, theirs)
            finally:
                os._exit(0)
        theirs.close()
        os.waitpid(child, 0)
        status = int(ours.recv(16) or 1)
    if status and stop.made:
        raise KeyboardInterrupt
    return status


def _attend(command: Sequence[str], stage: socket.socket) -> None:
    """The stage's end of the socket closes when it asks for a stop, and also if it is killed."""
    srun = subprocess.Popen(command, stdin=subprocess.DEVNULL)

    def pass_on_stop() -> None:
        stage.recv(1)
        srun.send_signal(signal.SIGUSR1)

    threading.Thread(target=pass_on_stop, daemon=True).start()
    stage.sendall(str(srun.wait()).encode())
