"""The goals as JSON and CSV."""

import csv
import json
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from jaxtt.backend import replacing

from ..goals import Goal

Events = Mapping[str, Mapping[str, float]]
"""By goal, the limits ``above`` and ``below``."""
_NUMBERS = ("mean", "error", "std", "function_error")
_OF_EVENTS = {
    "above": "above",
    "below": "below",
    "probability": "value",
    "lower": "lower",
    "upper": "upper",
}
_FORMULA_STARTS = tuple("=+-@")


def summaries(goals: Mapping[str, Goal], events: Events) -> dict[str, dict[str, Any]]:
    return {name: _summary(goal, events.get(name)) for name, goal in goals.items()}


def _summary(goal: Goal, limits: Mapping[str, Any] | None) -> dict[str, Any]:
    function = goal.function
    shares = function.sobol().by_name() if function.bases else {}
    numbers = (goal.mean, goal.error, goal.std, function.error.tolist())  # type: ignore[union-attr]
    summary = dict(zip(_NUMBERS, numbers, strict=True))
    summary["sobol"] = {
        name: {"first": float(first), "total": float(total)}
        for name, (first, total) in shares.items()
    }
    if limits:
        with warnings.catch_warnings(action="ignore"):  # The note says it.
            summary["probability"] = {**limits, **asdict(function.probability(**limits))}
    return summary


def write_goals(found: Mapping[str, Any], converged: bool, reason: str, folder: Path) -> None:
    """goals.json, goals.csv and sobol.csv, from ``summaries``."""
    with replacing(folder / "goals.json") as scratch:
        whole = {"converged": converged, "reason": reason, "goals": found}
        scratch.write_text(json.dumps(whole, indent=1) + "\n")
    goals, indices = [["goal", "converged", *_NUMBERS, *_OF_EVENTS]], []
    for name, summary in found.items():
        event = [summary.get("probability", {}).get(key, "") for key in _OF_EVENTS.values()]
        goals.append([name, str(converged), *(summary[key] for key in _NUMBERS), *event])
        indices += [[name, of, *shares.values()] for of, shares in summary["sobol"].items()]
    _write_rows(goals, folder / "goals.csv")
    _write_rows([["goal", "parameter", "first", "total"], *indices], folder / "sobol.csv")


def _write_rows(rows: list[list[Any]], path: Path) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_as_text, r) for r in rows)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
