"""Tessera's commands as a user calls them: in this process, or as a server in another."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tessera.cli import main


def tessera(*words):
    main([str(word) for word in words])


def refusal(*words):
    """The message with which a command stops."""
    with pytest.raises(SystemExit) as stop:
        tessera(*words)
    assert str(stop.value).startswith("error: ")
    return str(stop.value)


def user_environment(**changes):
    """As after activating the virtual environment, whose `python` the stages call."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "PYTHONDONTWRITEBYTECODE": ""} | changes


@contextmanager
def serving(*words, cwd=None):
    """Yield a serving command's process, and the address in the first line that it prints."""
    command = [sys.executable, "-m", "tessera", *map(str, words)]
    with subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, re.search(r"http://\S+", process.stdout.readline())[0]
        finally:
            process.terminate()
