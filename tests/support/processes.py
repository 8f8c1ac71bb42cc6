"""Starting programs for the tests, on loopback and with a clean environment."""

import fcntl
import os
import shutil
import socket
import subprocess
from contextlib import contextmanager, suppress
from functools import cache

import pytest

from tests import ROOT
from tests.support.client import eventually


def clean_env(**env):
    """No key, proxy or setting of the developer's reaches a process under test."""
    return {"PATH": os.environ["PATH"], "COLUMNS": "120", **env}


@contextmanager
def launched(command, env, **options):
    """A process that is killed at the end of the block."""
    with subprocess.Popen(command, env=env, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def first_line(command, **env):
    """What a server prints once it listens. It runs for the length of the block."""
    with launched(command, clean_env(**env), stdout=subprocess.PIPE, text=True) as process:
        yield process.stdout.readline().strip()


@cache
def tool(name):
    """The path of a pinned tool's command, installed if need be."""
    (ROOT / ".tools").mkdir(exist_ok=True)
    with (ROOT / ".tools" / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        subprocess.run([ROOT / "scripts/install", name], check=True)
    return ROOT / ".tools" / name / "bin" / name


def node_packages():
    """The folder that has the pinned JavaScript packages. Without Node.js, the test is skipped."""
    if not (shutil.which("node") and shutil.which("npm")):
        pytest.skip("no Node.js: install node and npm to test the AI SDK's clients")
    return tool("node").parents[1]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for_port(port, process):
    def listening():
        assert process.poll() is None, f"{process.args[0]} ended with {process.returncode}"
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
            return True

    eventually(listening, 90)
