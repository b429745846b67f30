"""The speed-ups, and the paper's three kinds of figure."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .cases import Case, fastest_peer

Cases = dict[str, Case]

_DECISIONS = {"mesh": "C0", "degrees": "C1", "modes": "C3", "samples": "C2"}


def write(cases: Cases, folder: Path) -> None:
    drawn = {"speed": _speed(cases)}
    for domain in ("lshape", "square"):
        prefix = f"paper/{domain}/"
        if runs := {n.removeprefix(prefix): c for n, c in cases.items() if n.startswith(prefix)}:
            drawn[f"convergence-{domain}"], drawn[f"sizes-{domain}"] = (
                _convergence(runs),
                _sizes(runs),
            )
            drawn[f"decisions-{domain}"] = _decisions(runs)
    for name, figure in drawn.items():
        if figure is not None:
            figure.savefig(folder / f"{name}.png", dpi=90)


def _speed(cases: Cases) -> Figure | None:
    ratios = {
        f"{name.removeprefix('algebra/')} ({peer[0]})": peer[1]["warm"] / case["warm"]
        for name, case in sorted(cases.items())
        if name.startswith("algebra/") and (peer := fastest_peer(case))
    }
    if not ratios:
        return None
    figure = Figure(figsize=(7.5, 1 + 0.24 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1)
    axes.bar_label(bars, [f"{ratio:.1f}×" for ratio in ratios.values()], padding=3)
    axes.axvline(1, color="k")
    axes.set(xscale="log", xlabel="warm speed-up over the fastest peer")
    axes.set_xlim(min(0.8, 0.55 * min(ratios.values())), 2 * max(ratios.values()))
    axes.invert_yaxis()
    return figure


def _convergence(runs: Cases) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for row, rules in zip(grid, ("paper", "default"), strict=True):
        for axes, field in zip(row, ("affine", "lognormal"), strict=True):
            chosen = {n: c[rules]["steps"] for n, c in runs.items() if n.startswith(field)}
            for k, (name, steps) in enumerate(chosen.items()):
                axes.loglog([s["dofs"] for s in steps], [s["total"] for s in steps], f"C{k}--")
                errors = [(s["dofs"], s["error"]) for s in steps if "error" in s]
                axes.loglog(*zip(*errors, strict=True), f"C{k}.-", label=name.split("/", 1)[1])
            axes.set(title=f"{field}, {rules} settings: error, and η dashed", xlabel="tt-dofs")
            axes.grid(alpha=0.3)
            if chosen:
                axes.legend()
    return figure


def _sizes(runs: Cases) -> Figure:
    measures = {
        "largest dimension": lambda step: max(step["degrees"]) + 1,
        "largest rank": lambda step: max(step["ranks"]),
        "active modes": lambda step: sum(degree > 0 for degree in step["degrees"]),
    }
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for row, rules in zip(figure.subplots(2, 3), ("paper", "default"), strict=True):
        for axes, (title, measure) in zip(row, measures.items(), strict=True):
            for name, case in runs.items():
                steps, style = case[rules]["steps"], "-" if name.endswith("3") else ":"
                axes.semilogx(
                    [s["dofs"] for s in steps], list(map(measure, steps)), style, label=name
                )
            axes.set(title=f"{title}, {rules} settings", xlabel="tt-dofs")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _decisions(runs: Cases) -> Figure:
    """With the paper's settings, which refine one thing at a time."""
    figure = Figure(figsize=(12, 2.6 * -(-len(runs) // 4) + 0.6), layout="constrained")
    for k, (name, case) in enumerate(runs.items()):
        axes, steps = figure.add_subplot(-(-len(runs) // 4), 4, k + 1), case["paper"]["steps"]
        for part, colour in (("det", "C0"), ("sto", "C1"), ("alg", "C2")):
            axes.semilogy([step[part] for step in steps], colour, label=f"η_{part}")
        for number, step in enumerate(steps):
            for decision in step["decision"][-1:]:
                axes.axvspan(
                    number - 0.5, number + 0.5, color=_DECISIONS[decision], alpha=0.2, lw=0
                )
        axes.set(title=name, xlabel="step")
    patches = [Patch(color=c, alpha=0.2, label=f"refines {name}") for name, c in _DECISIONS.items()]
    figure.legend(handles=[*axes.get_lines(), *patches], loc="outside lower center", ncols=7)
    return figure
