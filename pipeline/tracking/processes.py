"""Who owns a run, whether they still live, and what the DVC command above a stage was asked for."""

import argparse
import os
import socket
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import psutil

Owner = dict[str, Any]

# Options under which DVC still runs every stage in order, and stops at the first failure.
PLAIN_SWITCHES = (
    "-f --force -q --quiet -v --verbose -P --all-pipelines --temp --pull --allow-missing "
    "--no-run-cache --no-commit --force-downstream"
)
PLAIN_OPTIONS = "-S --set-param -n --name -m --message -C --copy-paths"


def identify(process: psutil.Process | None = None) -> Owner:
    process = process or psutil.Process()
    # Counted from boot, so that setting the clock does not make it another process.
    started = process.create_time() - psutil.boot_time()
    return {"host": socket.gethostname(), "pid": process.pid, "started": round(started, 2)}


def is_alive(owner: Owner) -> bool | None:
    """None for a process on another host."""
    if owner["host"] != socket.gethostname():
        return None
    try:
        process = psutil.Process(owner["pid"])
        same = abs(identify(process)["started"] - owner["started"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def under_dvc() -> bool:
    return "DVC_STAGE" in os.environ


def find_dvc() -> tuple[Owner, list[str]] | None:
    """The DVC process that started this stage, and its arguments, if it is on this host."""
    if not under_dvc():
        return None
    try:
        for parent in psutil.Process().parents():
            words = parent.cmdline()
            for index, word in enumerate(words[:4]):
                if Path(word).stem == "dvc":
                    return identify(parent), words[index + 1 :]
    except psutil.Error:
        pass
    return None


def requested_stages(arguments: Sequence[str], stages: Collection[str]) -> list[str] | None:
    """The targets of a DVC command: [] for the whole pipeline, and None if we cannot be sure."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument(*PLAIN_SWITCHES.split(), action="store_true")
    parser.add_argument(*PLAIN_OPTIONS.split(), dest="value")
    try:
        words = parser.parse_known_args(arguments)[1]
    except argparse.ArgumentError:
        return None
    for command in (["repro"], ["exp", "run"], ["experiments", "run"]):
        if words[: len(command)] == command:
            rest = words[len(command) :]
            targets = [word.removeprefix("dvc.yaml").removeprefix(":") for word in rest]
            if targets in ([], [""]):
                return []
            return targets if all(target in stages for target in targets) else None
    return None
