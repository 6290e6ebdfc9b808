"""Tessera's commands as a user calls them: in this process, or as a server in another."""

import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

from tessera.cli import main
from tests.projects import user_environment


def tessera(*words):
    main([str(word) for word in words])


def refusal(*words):
    """The message with which a command stops."""
    with pytest.raises(SystemExit) as stop:
        tessera(*words)
    assert str(stop.value).startswith("error: ")
    return str(stop.value)


@contextmanager
def serving(*words, cwd=None):
    """Yield a serving command's process, and the address in the first line that it prints."""
    command = [sys.executable, "-m", "tessera", *map(str, words)]
    options = {"cwd": cwd, "env": user_environment(), "text": True}
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as process:
        try:
            yield process, re.search(r"http://\S+", process.stdout.readline())[0]
        finally:
            process.terminate()


def wait_for(address, seconds=300):
    parts = urlsplit(address)
    for _ in range(seconds * 5):
        with socket.socket() as probe:
            if probe.connect_ex((parts.hostname, parts.port)) == 0:
                return
        time.sleep(0.2)
    pytest.fail(f"nothing listens at {address}")
