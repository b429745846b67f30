"""The inputs of a function: their laws, their names and how they depend on each other."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from ..backend import ArrayT, matmul, namespace
from .bases import Basis, Hermite, Legendre
from .law import Law, is_distribution
from .log_law import LogLaw, decades, has_logarithm
from .tables import column_labels, in_order

Laws = Any
"""A basis or a SciPy distribution, a list or a dict by name of those, or a ``gaussian_copula``."""

_SLACK = 0.005  # of a bounded range, by which rounded data may pass its ends
_FARTHEST = 100  # standard deviations


@dataclass(frozen=True)
class Variables:
    """Functions are polynomials of *independent* variables, which follow ``bases``.

    Those are the physical ones, unless a copula joins them.

    Attributes:
        laws: of each physical variable alone.
        names: if they were given.
        correlation: of the normal scores, or None for independent variables.
    """

    laws: tuple[Basis, ...]
    names: tuple[str, ...] | None = None
    correlation: tuple[tuple[float, ...], ...] | None = None

    def __post_init__(self) -> None:
        if self.names is not None and not len(set(self.names)) == len(self.names) == len(self):
            raise ValueError(f"Each of {len(self)} variables needs its own name, got {self.names}.")
        if self.correlation is not None:
            _check_correlation(np.array(self.correlation), len(self))

    @classmethod
    def of(cls, laws: Laws, count: int | None = None) -> "Variables":
        """What users give. One law stands for all of ``count`` variables."""
        if isinstance(laws, Variables):
            found = laws
        elif isinstance(laws, Mapping):
            found = cls(_as_bases(list(laws.values())), tuple(map(str, laws)))
        elif isinstance(laws, Sequence | np.ndarray) and not isinstance(laws, str):
            found = cls(_as_bases(list(laws)))
        else:
            found = cls(_as_bases([laws]) * (1 if count is None else count))
        if count not in (None, len(found)):
            raise ValueError(
                f"There are {count} variables but {len(found)} bases. Give one for each."
            )
        return found

    def __len__(self) -> int:
        return len(self.laws)

    def label(self, k: int) -> str:
        return repr(self.names[k]) if self.names else str(k)

    def number(self, variable: int | str) -> int:
        if not isinstance(variable, str):
            return np.lib.array_utils.normalize_axis_index(variable, len(self))
        if variable not in (self.names or ()):
            raise ValueError(f"No variable is called {variable!r}. The names are {self.names}.")
        return (self.names or ()).index(variable)

    def arranged(self, y: Any) -> Any:
        """A table with named columns as an array in the variables' order. Others as they are."""
        return in_order(y, self.names, len(self))

    def named_after(self, y: Any) -> "Variables":
        """With the names of a table's columns, if they have none yet."""
        labels = column_labels(y)
        if self.names or labels is None or set(labels) == set(map(str, range(len(self)))):
            return self
        return Variables(self.laws, labels, self.correlation)

    @cached_property
    def is_joined(self) -> Bool[np.ndarray, " count"]:
        if self.correlation is None:
            return np.zeros(len(self), dtype=bool)
        return np.count_nonzero(self.correlation, axis=0) > 1

    @cached_property
    def bases(self) -> tuple[Basis, ...]:
        pairs = zip(self.laws, self.is_joined, strict=True)
        return tuple(Hermite() if is_joined else law for law, is_joined in pairs)

    @cached_property
    def is_scored(self) -> Bool[np.ndarray, " count"]:
        """Which variables enter through their normal scores."""
        return self.is_joined | np.array([law.is_scored for law in self.laws], dtype=bool)

    def alternatives(self, y: Float[np.ndarray, "n count"]) -> list["Variables"]:
        """Return these, and the same in log y if laws span decades, for a fit to choose from.

        ``y`` has the points that are known. Rounding may have taken some to zero.
        """
        usable = zip(self.laws, ~self.is_joined & (y > 0).all(axis=0), strict=True)
        laws = tuple(LogLaw.of(law) if may and decades(law) else law for law, may in usable)
        return [self] if laws == self.laws else [self, replace(self, laws=laws)]

    def with_logarithms_of(self, other: "Variables") -> "Variables":
        """Return these in log y wherever ``other`` is, as far as their laws allow it."""
        laws = [
            LogLaw.of(law) if isinstance(model, LogLaw) and has_logarithm(law) else law
            for law, model in zip(self.laws, other.laws, strict=False)
        ]
        return replace(self, laws=(*laws, *self.laws[len(laws) :]))

    def replaced(self, laws: Laws) -> "Variables":
        """The same variables under other laws, which are matched by name if both have names."""
        other = Variables.of(laws, len(self))
        if self.names and other.names and other.correlation is None:
            other = Variables(tuple(other.laws[other.number(name)] for name in self.names))
        joined = zip(self.laws, other.laws, self.is_joined, strict=True)
        if other.correlation != self.correlation or any(a != b for a, b, both in joined if both):
            raise ValueError(
                "A polynomial cannot change its copula, or the law of a dependent variable. Learn "
                "the function anew under the other law."
            )
        return replace(other.with_logarithms_of(self), names=other.names or self.names)

    def is_like(self, other: "Variables") -> bool:
        """Whether the laws are equal, in whichever variable and as far as both tables reach.

        The last digits of a table differ between machines.
        """
        if (len(self), self.names, self.correlation) != (
            len(other),
            other.names,
            other.correlation,
        ):
            return False
        for first, second in zip(self.laws, other.laws, strict=True):
            scores = np.linspace(-4, 4, 9).clip(*first.known_scores).clip(*second.known_scores)
            own, others = first.from_scores(scores), second.from_scores(scores)
            if not (np.abs(own - others) <= 1e-6 * np.abs(own - own[4]).max()).all():
                return False
        return True

    def require_same(self, other: "Variables") -> None:
        if (self.laws, self.correlation) != (other.laws, other.correlation):
            raise ValueError("The functions must have the same bases. Convert one with in_basis.")
        if self.names and other.names and self.names != other.names:
            raise ValueError(
                f"The functions must have the same variables in the same order, got {self.names} "
                f"and {other.names}."
            )

    def require_scores(self, y: Float[ArrayT, "n count"]) -> None:
        """A polynomial goes on beyond its law's range, but a score or a logarithm ends."""
        self._require_positive(y)
        if self.is_scored.any() and len(y):
            self.require_within(np.asarray(y), self.is_scored)

    def _require_positive(self, y: Float[ArrayT, "n count"]) -> None:
        for k, law in enumerate(self.laws):
            if isinstance(law, LogLaw) and (least := np.asarray(y)[:, k].min(initial=1)) <= 0:
                raise ValueError(
                    f"Variable {self.label(k)} falls to {least:.4g}, but the function is a "
                    "polynomial of its logarithm. Give positive, physical values."
                )

    def independent(self, y: Float[ArrayT, "n count"]) -> Float[ArrayT, "n count"]:
        """Each joined variable becomes the part of its score that the earlier ones leave open."""
        if self.correlation is None:
            return y
        columns = zip(self.laws, y.T, self.is_joined, strict=True)
        scores = namespace(y).stack([law.scores(x) if joined else x for law, x, joined in columns])
        whitening = np.linalg.inv(np.linalg.cholesky(self.correlation))
        matrix: Any = whitening.astype(y.dtype)
        return matmul(matrix, scores).T

    def physical(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n count"]:
        """The inverse of ``independent``."""
        if self.correlation is None:
            return y
        scores = np.linalg.cholesky(self.correlation) @ y.T
        columns = zip(self.laws, scores, self.is_joined, strict=True)
        return np.column_stack([law.from_scores(z) if joined else z for law, z, joined in columns])

    def require_within(
        self, y: Float[np.ndarray, "n count"], which: Bool[np.ndarray, " count"] | None = None
    ) -> None:
        """Raise ValueError for values that their law cannot have given."""
        self._require_positive(y)
        for k in range(len(self)) if which is None else np.flatnonzero(which).tolist():
            law, column = self.laws[k], y[:, k]
            lower, upper = law.support
            slack = _SLACK * (upper - lower) if np.isfinite(upper - lower) else 0.0
            is_far = isinstance(law, Hermite) and np.abs(law.standard(column)).max() > _FARTHEST
            if is_far or column.min() < lower - slack or column.max() > upper + slack:
                raise ValueError(
                    f"Variable {self.label(k)} ranges from {column.min():.4g} to "
                    f"{column.max():.4g}, outside the range of {law}. Give each variable a basis "
                    "that matches its law."
                )

    def described(self) -> dict[str, Any]:
        """For the header of a file."""
        laws = describe_bases(self.laws)
        return {"bases": laws, "names": self.names, "correlation": self.correlation}

    @classmethod
    def restored(cls, header: Mapping[str, Any]) -> "Variables":
        names, rows = header.get("names"), header.get("correlation")
        return cls(
            restore_bases(header["bases"]),
            None if names is None else tuple(map(str, names)),
            None if rows is None else tuple(tuple(map(float, row)) for row in rows),
        )


def gaussian_copula(laws: Laws, correlation: ArrayLike) -> Variables:
    """Dependent variables, for the functions of ``jaxtt`` that take bases or laws.

    Moments and quantiles are then those under the joint law. A Sobol index is that of the part of a
    variable that the earlier ones do not explain, so it depends on their order.

    Args:
        laws: of each variable alone: a list, a dict by name, or one for all.
        correlation: of the normal scores Φ⁻¹(F(y)), of shape (variables, variables). A rank
            correlation ρ after Spearman corresponds to 2 sin(πρ/6). The rows and columns of a
            DataFrame are matched by name.

    Raises:
        ValueError: unless the matrix is symmetric and positive definite, with ones on its diagonal.
    """
    matrix = np.atleast_2d(np.asarray(correlation, float))
    alone = Variables.of(laws, len(matrix)).named_after(correlation)
    if alone.correlation is not None:
        raise ValueError("The laws have a copula already. Give one matrix for all variables.")
    if (labels := column_labels(correlation)) and matrix.shape == (len(alone),) * 2:
        order = alone.arranged({label: k for k, label in enumerate(labels)}).astype(int)
        matrix = matrix[np.ix_(order, order)]
    _check_correlation(matrix, len(alone))
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    if np.count_nonzero(matrix) == len(matrix):
        return alone
    return Variables(alone.laws, alone.names, tuple(map(tuple, matrix.tolist())))


def _check_correlation(matrix: np.ndarray, count: int) -> None:
    if matrix.shape != (count, count):
        raise ValueError(f"correlation must have shape ({count}, {count}), got {matrix.shape}.")
    if not (np.abs(matrix - matrix.T).max() < 1e-8 and np.abs(matrix.diagonal() - 1).max() < 1e-8):
        raise ValueError(
            "correlation must be symmetric with ones on its diagonal. Divide a covariance by the "
            "standard deviations."
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < 1e-10:
        raise ValueError(
            f"correlation must be positive definite, but has the eigenvalue {least:.3g}. Weaken "
            "it, or leave out a variable that follows from the others."
        )


def _as_bases(laws: Sequence[Any]) -> tuple[Basis, ...]:
    bases: dict[int, Basis] = {}
    for law in laws:
        if not isinstance(law, Basis) and not is_distribution(law):
            raise TypeError(
                "Expected a basis such as jaxtt.Legendre() or a continuous SciPy distribution of "
                f"one variable, or a list or dict of them, got {law!r}."
            )
        if id(law) not in bases:
            basis = law if isinstance(law, Basis) else Law(law)
            bases[id(law)] = basis.simplest() if isinstance(basis, Law) else basis
    return tuple(bases[id(law)] for law in laws)


def draw(
    bases: Sequence[Basis], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count modes"]:
    """Independent draws under the bases' laws."""
    _require_samples(count)
    return np.array([basis.draw(count, rng) for basis in bases]).reshape(len(bases), count).T


def stratified_draw(
    bases: Sequence[Basis], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count modes"]:
    """Draw a Latin hypercube. Errors gather at the ends of a range, which it never misses."""
    levels = ((rng.permutation(count) + rng.random(count)) / count for _ in bases)
    columns = [basis.inverse_distribution(at) for basis, at in zip(bases, levels, strict=True)]
    return np.reshape(columns, (len(bases), count)).T


def quasi_random(bases: Sequence[Basis], count: int, seed: int) -> Float[np.ndarray, "count modes"]:
    """Scrambled Sobol' points under the bases' laws."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    _require_samples(count)
    engine = qmc.Sobol(max(len(bases), 1), seed=seed)
    levels = engine.random_base2((count - 1).bit_length())[:count, : len(bases)] + 2.0**-31
    for basis, column in zip(bases, levels.T, strict=True):
        column[:] = basis.inverse_distribution(column)
    return levels


def _require_samples(count: int) -> None:
    if operator.index(count) < 1:
        raise ValueError(f"The number of samples must be at least 1, got {count}.")


def describe_bases(bases: Sequence[Basis]) -> list[dict[str, Any]]:
    """A law's table is written once."""
    return [
        {"type": "Same", "as": bases.index(basis)}
        if isinstance(basis, Law) and bases.index(basis) < k
        else {"type": type(basis).__name__, **basis.described()}
        for k, basis in enumerate(bases)
    ]


def restore_bases(described: Sequence[Mapping[str, Any]]) -> tuple[Basis, ...]:
    bases: list[Basis] = []
    for entry in described:
        kind, parts = entry["type"], {key: value for key, value in entry.items() if key != "type"}
        if kind == "Same":
            bases.append(bases[parts["as"]])
        elif kind in ("Law", "LogLaw"):
            bases.append((Law if kind == "Law" else LogLaw).restored(parts))
            if kind == "LogLaw" and not has_logarithm(bases[-1]):
                raise ValueError("a law in log y is not bounded and positive")
        else:
            bases.append({"Legendre": Legendre, "Hermite": Hermite}[kind](**parts))
    return tuple(bases)
