"""Each measurement runs in a new process, so that cold time and peak memory are its own."""

import importlib
import json
import os
import resource
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any


def run_in_child(
    function: str, arguments: Sequence[Any], *, environment: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """What ``module.function`` of this package returns. Raises RuntimeError if it fails."""
    child = subprocess.run(
        [sys.executable, "-m", __name__, function, json.dumps(arguments)],
        env=environment,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    if child.returncode:
        raise RuntimeError(child.stderr[-1500:] or f"the process ended with {child.returncode}")
    return json.loads(child.stdout.splitlines()[-1])


def peak_gigabytes() -> float:
    """Of this process's main memory."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


if __name__ == "__main__":
    os.environ["JAX_ENABLE_X64"] = "1"
    module, name = sys.argv[1].split(".")
    call = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    result = call(*json.loads(sys.argv[2]))
    print("\n" + json.dumps({"peak_gb": peak_gigabytes()} | result, default=float))
