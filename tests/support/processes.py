"""Scripts that run in a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

import ltvkf

PATH = os.pathsep.join(map(str, [Path(ltvkf.__file__).parents[1], Path(__file__).parents[1]]))


def start(code, *arguments, **settings):
    """Start Python on this code, with warnings as errors and these environment variables."""
    environment = os.environ | {"PYTHONPATH": PATH, "LTVKF_QUIET": "1"}
    environment |= {name: str(value) for name, value in settings.items()}
    command = [sys.executable, "-W", "error", "-c", code, *map(str, arguments)]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=environment, stdout=pipe, stderr=pipe, encoding="utf-8")


def finish(process):
    """The lines that it printed, once it has succeeded."""
    printed, complaints = process.communicate()
    assert process.returncode == 0, complaints
    return printed.splitlines()


def run(code, *arguments, **settings):
    return finish(start(code, *arguments, **settings))
