"""Run the benchmarks, each in a process of its own, and write JSON, tables and figures."""

import argparse
import fnmatch
import json
import sys
import time
from pathlib import Path
from typing import Any

from jaxtt.backend import replacing

from . import machine, report
from .cases import FULL, QUICK
from .processes import run_in_child


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    cases = FULL if (options.full or options.only) and not options.quick else QUICK
    names = [n for n in cases if any(fnmatch.fnmatch(n, p) for p in options.only or ["*"])]
    if not names:
        parser.error("--only matches no case. See --full --list.")
    if options.list:
        print("\n".join(names))
        return 0

    try:
        machines = machine.found(options.device)
    except RuntimeError as error:
        print(f"benchmarks: {error}", file=sys.stderr)
        return 2
    options.output.mkdir(parents=True, exist_ok=True)
    by_device, failures = {}, 0
    for device, (environment, hardware) in machines.items():
        path = options.output / f"results-{device}.json"
        empty = {"machine": hardware, "cases": {}}
        results = by_device[device] = json.loads(path.read_text()) if path.exists() else empty
        if any(results["machine"][key] != hardware[key] for key in ("cpu", "device", "versions")):
            parser.error(f"{path} is from other hardware or versions. Choose another --output.")
        for name in names:
            if options.again or not options.full or name not in results["cases"]:
                failures += not _measured(name, environment, results, path)
    print(report.write(by_device, options.output))
    return 1 if failures else 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add, size = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    size("--quick", action="store_true", help="a few cases, in under 5 minutes (the default)")
    size("--full", action="store_true", help="all cases; it resumes where it was stopped")
    devices = "`all` is the CPU, and a GPU if there is one"
    add("--device", choices=("cpu", "gpu", "all"), default="cpu", help=devices)
    add("--only", nargs="+", metavar="PATTERN", help="cases to run, such as 'algebra/*'")
    add("--again", action="store_true", help="measure cases again that --full has results for")
    add("--list", action="store_true", help="name the cases, and run none")
    add("--output", type=Path, default=Path("output/benchmarks"), help="(default: %(default)s)")
    return parser


def _measured(name: str, environment: dict[str, str], results: dict[str, Any], path: Path) -> bool:
    print(f"{name} ...", end=" ", flush=True)
    start = time.perf_counter()
    try:
        results["cases"][name] = run_in_child(*FULL[name], environment=environment)
    except RuntimeError as error:
        print(f"failed: {error}")
        return False
    print(f"{time.perf_counter() - start:.0f} s")
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(results, indent=1))
    return True


if __name__ == "__main__":
    sys.exit(main())
