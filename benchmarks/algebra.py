"""Rounding, dot products, look-up and evaluation, against teneva and tntorch."""

import functools
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.polynomial import legendre

import jaxtt

from . import timing
from .processes import peak_gigabytes

Cores = list[np.ndarray]

# modes, mode size, rank, points
SIZES = {
    "small": (10, 8, 10, 1000),
    "medium": (30, 10, 50, 100_000),
    "large": (30, 32, 160, 100_000),
}
_CHECKED, _PEER_POINTS = 200, 2000


@dataclass(frozen=True)
class Race:
    ours: Callable[[], Any]
    peers: Callable[[Any, Any], dict[str, Callable[[], Any]]]
    """From teneva and a function that makes tntorch's tensors, each None if it is missing."""
    error: Callable[[Any], float]
    """Of anyone's result, by plain NumPy."""
    flops: float
    """Of the matrix products in our method."""
    repeats: float = 1.0
    """The peers work through points block by block. They get the first few, and this factor."""


def race(name: str, size: str) -> dict[str, Any]:
    case = globals()[f"_{name}"](*SIZES[size])
    cold, result = timing.once(case.ours)
    seconds = timing.warm(case.ours)
    outcome = {
        "cold": cold,
        "warm": seconds,
        "error": case.error(result),
        "peak_gb": peak_gigabytes(),
    }
    outcome["share"] = case.flops / seconds / 1e9 / timing.matrix_product_rate()
    peers = {}
    for peer, call in case.peers(optional("teneva"), optional("tntorch") and _tensor).items():
        first, result = timing.once(functools.partial(_finished, call))
        peers[peer] = {
            "warm": case.repeats * timing.warm(functools.partial(_finished, call), first),
            "error": case.error(result),
        }
    return outcome | {"peers": peers}


def optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def _torch_device() -> str:
    return (
        "cuda"
        if jax.default_backend() != "cpu" and optional("torch").cuda.is_available()
        else "cpu"
    )


def _tensor(cores: Cores) -> Any:
    torch = optional("torch")
    torch.set_default_dtype(torch.float64)
    return optional("tntorch").Tensor(
        [torch.tensor(core, device=_torch_device()) for core in cores]
    )


def _finished(call: Callable[[], Any]) -> Any:
    result = call()
    if _torch_device() == "cuda":
        optional("torch").cuda.synchronize()
    return result


def _host(array: Any) -> np.ndarray:
    return np.asarray(array.cpu() if hasattr(array, "cpu") else array)


def _random(modes: int, size: int, rank: int, seed: int) -> Cores:
    return [np.array(core) for core in jaxtt.TT.random([size] * modes, rank, seed=seed).cores]


def _inner(a: Cores, b: Cores) -> float:
    carried = np.ones((1, 1))
    for first, second in zip(a, b, strict=True):
        carried = np.tensordot(first, np.tensordot(carried, second, 1), ((0, 1), (0, 1)))
    return carried.item()


def _rounding(terms: list[Cores], rank: int, ours: Callable[[], Any], flops: float) -> Race:
    """The peers get the sum ready made."""
    whole = [
        np.array(core) for core in functools.reduce(jaxtt.TT.__add__, map(jaxtt.TT, terms)).cores
    ]
    square = functools.cache(lambda: sum(_inner(a, b) for a in terms for b in terms))

    def error(result: Any) -> float:
        cores = [_host(core) for core in getattr(result, "cores", result)]
        assert max(map(len, cores)) <= rank
        mixed = sum(_inner(cores, term) for term in terms)
        return float(np.sqrt(abs(square() - 2 * mixed + _inner(cores, cores)) / square()))

    def peers(teneva: Any, tensor: Any) -> dict[str, Callable[[], Any]]:
        calls: dict[str, Callable[[], Any]] = {}
        for mode, is_eigh in (("eigh", True), ("svd", False)) if teneva else ():
            calls[f"teneva {mode}"] = functools.partial(
                teneva.truncate, whole, 1e-14, rank, is_eigh=is_eigh
            )
        for mode in ("eig", "svd") if tensor else ():
            calls[f"tntorch {mode}"] = functools.partial(
                optional("tntorch").round_tt, tensor(whole), rmax=rank, algorithm=mode
            )
        return calls

    return Race(ours, peers, error, flops)


def _terms(modes: int, size: int, rank: int, count: int) -> list[Cores]:
    """Each a tenth of the one before, so that rounding has something to find."""
    terms = [_random(modes, size, rank, seed) for seed in range(count)]
    return [[0.1**k * first, *others] for k, (first, *others) in enumerate(terms)]


def _round(modes: int, size: int, rank: int, points: int) -> Race:
    terms = _terms(modes, size, rank, 2)
    train = jaxtt.TT(terms[0]) + jaxtt.TT(terms[1])
    return _rounding(terms, rank, lambda: train.round(max_rank=rank), modes * size * 48 * rank**3)


def _round_sum(modes: int, size: int, rank: int, points: int) -> Race:
    rank = min(rank, 64)  # At ten times more, the peers' cores would not fit in memory.
    terms = _terms(modes, size, rank, 10)
    trains = list(map(jaxtt.TT, terms))
    return _rounding(
        terms, rank, lambda: jaxtt.round_sum(trains, max_rank=rank), modes * size * 285 * rank**3
    )


def _dot(modes: int, size: int, rank: int, points: int) -> Race:
    a, b = (_random(modes, size, rank, seed) for seed in range(2))
    first, second = jaxtt.TT(a), jaxtt.TT(b)

    def peers(teneva: Any, tensor: Any) -> dict[str, Callable[[], Any]]:
        calls = {"tntorch": functools.partial(tensor(a).dot, tensor(b))} if tensor else {}
        # teneva forms cores of rank squared, and is a thousand times slower at rank 50.
        return calls | (
            {"teneva": lambda: teneva.mul_scalar(a, b)} if teneva and rank <= 32 else {}
        )

    return Race(
        lambda: first.dot(second),
        peers,
        lambda found: abs(float(found) / _inner(a, b) - 1),
        4 * modes * size * rank**3,
    )


def _pointwise_error(cores: Cores, rows: np.ndarray) -> Callable[[Any], float]:
    """``rows`` has shape (points, modes, size)."""
    expected = [functools.reduce(np.matmul, map(np.matmul, row, cores)).item() for row in rows]
    return lambda found: float(
        np.linalg.norm(_host(found)[: len(rows)] - expected) / np.linalg.norm(expected)
    )


def _in_blocks(call: Callable[[Any], Any], rows: Any, rank: int) -> Callable[[], np.ndarray]:
    """The peers copy a matrix for each point, and are far quicker if those stay in the cache."""
    block = max(2**18 // rank**2, 16) * (1 if _torch_device() == "cpu" else 64)
    return lambda: np.concatenate(
        [_host(call(rows[at : at + block])) for at in range(0, len(rows), block)]
    )


def _gather(modes: int, size: int, rank: int, points: int) -> Race:
    cores = _random(modes, size, rank, 0)
    train, indices = jaxtt.TT(cores), np.random.default_rng(0).integers(size, size=(points, modes))

    def peers(teneva: Any, tensor: Any) -> dict[str, Callable[[], Any]]:
        calls: dict[str, Any] = (
            {"teneva": functools.partial(teneva.get_many, cores)} if teneva else {}
        )
        if tensor:
            held = tensor(cores)
            calls["tntorch"] = lambda at: held[at].torch()
        return {
            name: _in_blocks(call, indices[:_PEER_POINTS], rank) for name, call in calls.items()
        }

    error = _pointwise_error(cores, np.eye(size)[indices[:_CHECKED]])
    return Race(
        lambda: train.gather(indices),
        peers,
        error,
        2 * points * modes * rank**2,
        max(points / _PEER_POINTS, 1),
    )


def _evaluate(modes: int, size: int, rank: int, points: int) -> Race:
    cores = _random(modes, size, rank, 0)
    points //= 1 + 19 * (rank > 64)
    function = jaxtt.FunctionalTT(jaxtt.TT(cores), jaxtt.Legendre())
    y = np.random.default_rng(0).uniform(-1, 1, (points, modes))

    def polynomials(x: np.ndarray) -> np.ndarray:
        return legendre.legvander(x, size - 1) * np.sqrt(2 * np.arange(size) + 1)

    def peers(teneva: Any, tensor: Any) -> dict[str, Callable[[], Any]]:
        def by_factors(x: np.ndarray) -> Any:
            factors = list(optional("torch").tensor(polynomials(x.T), device=_torch_device()))
            at = np.arange(len(x)).repeat(modes).reshape(-1, modes)
            return optional("tntorch").Tensor(held.cores, Us=factors)[at].torch()

        held = tensor and tensor(cores)
        calls: dict[str, Callable[[], Any]] = (
            {"tntorch": _in_blocks(by_factors, y[:_PEER_POINTS], rank)} if tensor else {}
        )
        if teneva:
            calls["teneva"] = lambda: teneva.func_get(
                y[:_PEER_POINTS], cores, funcs=[lambda x: polynomials(x).T] * modes
            )
        return calls

    error = _pointwise_error(cores, polynomials(y[:_CHECKED]))
    return Race(
        lambda: function(y),
        peers,
        error,
        2 * points * modes * size * rank**2,
        max(points / _PEER_POINTS, 1),
    )
