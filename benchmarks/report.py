"""The results as Markdown tables."""

import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from . import figures
from .cases import FULL, Case, fastest_peer


def write(by_device: dict[str, Any], folder: Path) -> str:
    """Write report.md and the figures, and return the text. The figures are of the last device."""
    text = "".join(_hardware(results["machine"]) for results in by_device.values())
    cases = {
        f"{name} ({device})" if len(by_device) > 1 else name: results["cases"][name]
        for name in FULL
        for device, results in by_device.items()
        if name in results["cases"]
    }
    for prefix, (title, row) in _TABLES.items():
        rows = {
            n.removeprefix(f"{prefix}/"): row(c) for n, c in cases.items() if n.startswith(prefix)
        }
        if rows:
            heads = list(next(iter(rows.values())))
            lines = [["case", *heads], ["---"] * (len(heads) + 1)]
            lines += [[name, *map(_cell, row.values())] for name, row in rows.items()]
            text += f"\n### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
    (folder / "report.md").write_text(text, encoding="utf-8")
    figures.write([*by_device.values()][-1]["cases"], folder)
    return text


def _hardware(machine: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    return (
        f"Hardware: {machine['cpu']}, JAX device {machine['device']}, {machine['gflops']:.0f} "
        f"GFLOP/s in float64 matrix products. Versions: {versions}. Times are in seconds.\n"
    )


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return "–" if value is None else str(value)
    return (
        f"{value:.1e}"
        if 0 < abs(value) < 0.01
        else f"{value:.0f}"
        if value >= 100
        else f"{value:.3g}"
    )


def _picked(case: Case, keys: Iterable[str]) -> Case:
    return {key.replace("peak_gb", "GB").replace("_", " "): case[key] for key in keys}


def _against(case: Case, found: tuple[str, Case] | None) -> Case:
    name, peer = found or ("not installed", {})
    return {
        "peer": name,
        "its time": peer.get("warm"),
        "its error": peer.get("error"),
        "speed-up": peer["warm"] / case["warm"] if peer else None,
    }


def _kernel(case: Case) -> Case:
    return _picked(case, ("cold", "warm", "peak_gb")) | {"of matmul rate": f"{case['share']:.0%}"}


def _regression(case: Case) -> Case:
    best = min(case["peers"].items(), key=lambda peer: peer[1]["error"], default=None)
    others = [
        f"{n} {p['error']:.1e} in {p['warm']:.2g} s"
        for n, p in case["peers"].items()
        if best and n != best[0]
    ]
    return (
        _picked(case, ("cold", "warm", "error"))
        | _against(case, best)
        | {"others": ", ".join(others)}
    )


def _learning(case: Case) -> Case:
    peers, best = case["peers"], min((p["error"] for p in case["peers"].values()), default=None)
    return (
        _picked(case, ("error", "seconds"))
        | {"claimed / true": case["claimed"] / case["error"]}
        | {"over the best peer": best and case["error"] / best}
        | {name: f"{peer['error']:.1e} in {peer['seconds']:.2g} s" for name, peer in peers.items()}
    )


def _run(case: Case) -> Case:
    phases = ", ".join(f"{name} {time:.1f}" for name, time in case["phases"].items() if time > 0.02)
    return (
        _picked(case, ("cold", "cached", "warm", "baseline"))
        | {"warm / baseline": case["warm"] / case["baseline"], "warm phases": phases}
        | _picked(case, ("compilations", "peak_gb", "eta", "error", "solves", "certify_seconds"))
    )


def _outcome(case: Case) -> Case:
    keys = ("converged", "seconds", "peak_gb", "nodes", "samples", "error")
    added = case["verifying"] / (case["seconds"] - case["verifying"])
    return _picked(case, keys) | {
        "η / error": case["eta"] / case["error"],
        "verification adds": f"{added:.0%}",
    }


def _standard(case: Case) -> Case:
    own = case["own"]
    return _outcome(case) | {
        "work": case["work"],
        "own solver: converged": own["converged"],
        "solves": own["solves"],
        "its η / error": own["eta"] / own["error"],
        "its work": own["work"],
    }


def _galerkin(case: Case) -> Case:
    peer = case["regression"]
    ours = _picked(case, ("converged", "seconds", "peak_gb", "rank", "eta"))
    theirs = {f"regression: {key}": peer[key] for key in ("converged", "seconds", "rank", "eta")}
    return ours | theirs | {"speed-up": peer["seconds"] / case["seconds"]}


def _goal_race(case: Case) -> Case:
    def cell(run: Case) -> str:
        missed = "" if run["converged"] else ", missed"
        return f"{run['seconds']:.3g} s, work {run['work']:.1e}, error {run['error']:.0e}{missed}"

    return {name: cell(run) for name, run in case.items() if isinstance(run, dict)}


def _shares(case: Case) -> Case:
    kernels = case["meter"]["seconds"] / case["warm"]
    return (
        _picked(case, ("cold", "warm"))
        | {"compiling, of cold": f"{case['compiling'] / case['cold']:.0%}"}
        | {"kernels, of warm": f"{kernels:.0%}", "host": f"{1 - kernels:.0%}"}
        | _picked(case["meter"], ("calls", "uploads", "reads"))
        | {"MB moved": (case["meter"]["uploaded_bytes"] + case["meter"]["read_bytes"]) / 1e6}
    )


def _reduced_basis(case: Case) -> Case:
    runs = {name: run for name, run in case.items() if isinstance(run, dict)}
    ours, *peer = (run["build"] + run["values"] for run in runs.values())
    cells = {f"{name} {key}": run[key] for name, run in runs.items() for key in run}
    return {"nodes": case["nodes"]} | cells | {"speed-up": peer[0] / ours if peer else None}


def _solid_growth(case: Case) -> Case:
    small, large = case["small"], case["large"]
    both = {key: f"{small[key]:.3g} to {large[key]:.3g}" for key in small}
    return both | {f"{key} ratio": large[key] / small[key] for key in ("nodes", "seconds", "gb")}


def _random(case: Case) -> Case:
    converged = [run for run in case["runs"] if run["converged"]]
    # Where the elements hold the solution, both are rounding noise.
    telling = [run for run in converged if max(run["eta"], run["error"]) > 1e-9]
    ratios = [run["eta"] / run["error"] for run in telling]
    return {
        "converged": f"{len(converged)} of {len(case['runs'])}",
        "largest error": max(run["error"] for run in converged),
        "least η / error": min(ratios),
        "median η / error": statistics.median(ratios),
        "most η / error": max(ratios),
        "median samples": statistics.median_low(run["samples"] for run in case["runs"]),
        "most samples": max(run["samples"] for run in case["runs"]),
    }


def _hostile(case: Case) -> Case:
    converged = [run for run in case["runs"] if run["converged"]]
    return {
        "converged": f"{len(converged)} of {len(case['runs'])}",
        "largest error / tolerance": max(run["excess"] for run in converged),
        "largest spread error / deviation": max(run["spread"] for run in converged),
        "least claimed / error": min(run["claimed"] for run in converged),
        "median claimed / error": statistics.median(run["claimed"] for run in converged),
        "median seconds": statistics.median(run["seconds"] for run in case["runs"]),
    }


def _paper(case: Case) -> Case:
    paper, default = case["paper"], case["default"]
    limits = [word for word in ("steps", "tt-dofs", "samples") if f" {word} was" in paper["reason"]]
    return {
        "ended by": limits[0] if limits else "time" if paper["reason"] == "time" else "tolerance",
        "error": paper["error"],
        "η / error": paper["eta"] / paper["error"],
        "samples": paper["samples_wanted"],
        "printed": case["printed_samples"],
        "time": paper["seconds"],
        "defaults: time to that error": case["seconds_to_match"],
        "last error": default["error"],
        "last samples": default["samples"],
    }


def _growth(case: Case) -> Case:
    found = {part: case["growth"].get(part, {}) for part in ("fit", "estimator")}
    return {
        f"{part} {name}": found[part].get(key)
        for part in found
        for name, key in (("time", "warm"), ("memory", "peak_gb"))
    }


_TABLES: dict[str, tuple[str, Callable[[Case], Case]]] = {
    "standard": ("Standard problems", _standard),
    "galerkin": ("The Galerkin sweep against regression", _galerkin),
    "sweeps": ("The standard problems by regression and a sweep of ALS", _outcome),
    "random": ("Random problems", _random),
    "goal errors": ("Goals of random problems", _random),
    "hostile": ("Hostile problems with exact answers", _hostile),
    "certified": ("Certified runs on the paper's problems", dict),
    "goals": ("The mean of a goal", _goal_race),
    "solids": ("Problems in 3D", _outcome),
    "growth in 3D": ("Ten times the unknowns in 3D", _solid_growth),
    "runs": ("Whole runs", _run),
    "shares": ("Where the time goes", _shares),
    "reduced basis": ("A model of the thermal block, and 100,000 values", _reduced_basis),
    "exptt": ("ExpTT for the paper's lognormal field", lambda c: _picked(c, ("cold", "rank"))),
    "hundred modes": (
        "A hundred modes",
        lambda c: _picked(c, ("cold", "peak_gb", "converged", "eta", "error", "samples", "nodes")),
    ),
    "gradient": (
        "Value and gradient of the estimator",
        lambda c: (
            _picked(c, ("cold", "value", "warm", "peak_gb")) | {"ratio": c["warm"] / c["value"]}
        ),
    ),
    "algebra": (
        "Algebra",
        lambda c: _kernel(c) | {"error": c["error"]} | _against(c, fastest_peer(c)),
    ),
    "regression": ("Regression", _regression),
    "learning": ("Learning a simulator", _learning),
    "wide fit": (
        "600 samples in 39 variables",
        lambda c: _picked(c, ("cold", "error", "claimed_error")),
    ),
    "sobol": ("Sobol indices of 100 variables at rank 20", lambda c: _picked(c, ("cold", "warm"))),
    "kernels": ("Kernels of the loop", _kernel),
    "scaling": ("Growth for ten times the size", _growth),
    "paper": ("The paper's experiments", _paper),
}
