"""A Slurm cluster of two nodes on this host, which lives as long as a `with` block.

It needs root, a network namespace of its own, and Debian's slurmctld, slurmd, slurm-client, munge
and iproute2.
"""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

NODES = {"first": 16818, "second": 16819}
PATIENCE_SECONDS = 1800


def command(*words: object, cwd: Path | None = None) -> str:
    done = subprocess.run([*map(str, words)], cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{words[0]} failed: {done.stdout}{done.stderr}")
    return done.stdout.strip()


def wait_until(reached: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not reached():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(1)


def _configuration(folder: Path, tracking: str) -> str:
    host = socket.gethostname().partition(".")[0]
    settings = {
        "ClusterName": "tessera",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.socket,cred_expire=10",  # a requeued job waits so long
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder / "spool-%n",
        "SlurmctldPidFile": folder / "slurmctld.pid",
        "SlurmdPidFile": folder / "slurmd-%n.pid",
        "ProctrackType": f"proctrack/{tracking}",
        "TaskPlugin": "task/none",
        "MinJobAge": 3600,  # so that squeue still knows how a job ended
        "MpiDefault": "none",
        "PreemptType": "preempt/partition_prio",
        "PreemptMode": "REQUEUE",
    }
    lines = [f"{key}={value}" for key, value in settings.items()]
    for name, port in NODES.items():
        lines.append(f"NodeName={name} NodeHostname={host} NodeAddr=127.0.0.1 Port={port} CPUs=1")
    lines.append("PartitionName=usual Nodes=ALL Default=YES PriorityTier=1")
    lines.append("PartitionName=urgent Nodes=ALL PriorityTier=2")
    return "\n".join(lines) + "\n"


def _bring_up_network() -> None:
    if "UP" in command("ip", "-brief", "link"):
        raise SystemExit(
            "Run this under `unshare --net`, so that it leaves the host's ports alone."
        )
    command("ip", "link", "set", "lo", "up")
    # Name lookups fail while no interface but the loopback has an address.
    command("ip", "link", "add", "near", "type", "veth", "peer", "name", "far")
    command("ip", "address", "add", "192.0.2.1/24", "dev", "near")
    for end in ("near", "far"):
        command("ip", "link", "set", end, "up")


@contextmanager
def two_nodes(folder: Path, tracking: str) -> Iterator[None]:
    """`tracking` is Slurm's way to find a job's processes, which decides who gets its signals."""
    _bring_up_network()
    folder.mkdir()
    (folder / "slurm.conf").write_text(_configuration(folder, tracking))
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    os.environ |= {
        "SLURM_CONF": str(folder / "slurm.conf"),
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
    }
    with ExitStack() as daemons, (folder / "daemons.log").open("w") as log:

        def start(*words: str) -> None:
            daemon = daemons.enter_context(subprocess.Popen(words, stdout=log, stderr=log))
            daemons.callback(daemon.terminate)

        paths = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *paths)
        wait_until((folder / "munge.socket").exists, "munged")
        start("slurmctld", "-D")
        for name in NODES:
            start("slurmd", "-D", "-N", name)
        wait_until(
            lambda: command("sinfo", "-h", "-p", "usual", "-o", "%D %t") == "2 idle", "nodes"
        )
        try:
            yield
        finally:
            command("scancel", "--user=root")
            wait_until(lambda: not command("squeue", "-h"), "the jobs to end")
