"""Scripts in processes of their own."""

import os
import subprocess
import sys
from pathlib import Path


def start(script, *arguments, environment=None, **options):
    path = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path} | (environment or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def run(script, *arguments, status=0, **options):
    """Its output, and its errors and warnings."""
    with start(script, *arguments, **options) as child:
        try:
            output, errors = child.communicate(timeout=300)
        finally:
            child.kill()
    assert child.returncode == status, errors
    return output, errors
