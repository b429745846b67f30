"""Run the benchmarks, each in a process of its own, and write JSON, tables and figures."""

import argparse
import fnmatch
import json
import sys
import time
from pathlib import Path

from jaxtt.backend import replacing

from . import machine, report
from .cases import FULL, QUICK
from .processes import run_in_child


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--full", action="store_true", help="all cases; it resumes where it was stopped")
    add("--device", choices=("cpu", "gpu"), default="cpu")
    add("--only", nargs="+", metavar="PATTERN", help="cases to run, such as 'algebra/*'")
    add("--again", action="store_true", help="measure cases again that --full has results for")
    add("--list", action="store_true", help="name the cases, and run none")
    add("--output", type=Path, default=Path("output/benchmarks"), help="(default: %(default)s)")
    options = parser.parse_args(arguments)
    cases = FULL if options.full or options.only else QUICK
    names = [n for n in cases if any(fnmatch.fnmatch(n, p) for p in options.only or ["*"])]
    if not names:
        parser.error("--only matches no case. See --full --list.")
    if options.list:
        print("\n".join(names))
        return 0

    try:
        environment, hardware = machine.prepare(options.device)
    except RuntimeError as error:
        print(f"benchmarks: {error}", file=sys.stderr)
        return 2
    options.output.mkdir(parents=True, exist_ok=True)
    path, failures = options.output / f"results-{options.device}.json", 0
    results = json.loads(path.read_text()) if path.exists() else {"machine": hardware, "cases": {}}
    if any(results["machine"][key] != hardware[key] for key in ("cpu", "device", "versions")):
        parser.error(f"{path} is from other hardware or versions. Choose another --output.")
    for name in names:
        if options.full and not options.again and name in results["cases"]:
            continue
        print(f"{name} ...", end=" ", flush=True)
        start = time.perf_counter()
        try:
            results["cases"][name] = run_in_child(*cases[name], environment=environment)
        except RuntimeError as error:
            print(f"failed: {error}")
            failures += 1
            continue
        print(f"{time.perf_counter() - start:.0f} s")
        with replacing(path) as scratch:
            scratch.write_text(json.dumps(results, indent=1))
    print(report.write(results, options.output))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
