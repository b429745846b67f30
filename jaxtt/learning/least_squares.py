"""Weighted least squares on a set of terms, with its leave-one-out error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float, Int

from ..backend import block_rows, bucket, pad_to, sharded, to_host, wrap
from ..polynomials import Basis
from . import kernels
from .terms import Terms

_OUTPUTS, _MOST_OUTPUTS = 32, 128  # in one call of a kernel
_TILE_TERMS, _TILE_SAMPLES = 1024, 256  # in one call of a kernel that needs no Gramian
_ZEROS, _ONES, _ROOTS = range(3)  # the first rows of a table
_NEARLY_EXACT = 1e-5  # below this relative residual, the ridge would show


@dataclass(frozen=True, eq=False)
class Points:
    """Weighted sample points."""

    bases: Sequence[Basis]
    y: Float[np.ndarray, "n modes"]
    roots: Float[np.ndarray, " n"]
    """Of the weights over their number."""

    def tabulate(self, terms: Terms) -> tuple[Float[np.ndarray, "h n"], Int[np.ndarray, "depth m"]]:
        """A table, and for each term the rows whose product is its weighted values."""
        degrees = terms.max(axis=0)
        parts = [np.zeros_like(self.roots), np.ones_like(self.roots), self.roots]
        for basis, column, degree in zip(self.bases, self.y.T, degrees, strict=True):
            parts.append(np.asarray(basis.values(column, degree + 1)).T[1:])
        table, starts = np.vstack(parts), _ROOTS + np.cumsum(degrees) - degrees
        term, mode = np.nonzero(terms)
        place = 1 + np.arange(len(term)) - np.searchsorted(term, term)
        factors = np.full((max(place.max(initial=0) + 1, 7), len(terms)), _ONES, dtype=np.int32)
        factors[0], factors[place, term] = _ROOTS, starts[mode] + terms[term, mode]
        return pad_to(table, [bucket(len(table), 256, fine_from=len(table))]), factors

    def correlate(
        self, terms: Terms, residuals: Float[np.ndarray, "n k"]
    ) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
        """For each term's column C: ‖CᵀR‖², what chance would make of that, and ‖C‖²."""
        found = []
        with jax.enable_x64(True):
            tables, tiles = self._tiled(terms)
            size = tables[0].shape[1]
            residuals = pad_to(residuals, (len(tables) * size, _OUTPUTS))
            parts = wrap(sharded(np.split(residuals, len(tables))))
            zeros = wrap((np.zeros((_TILE_TERMS, _OUTPUTS)), np.zeros((_TILE_TERMS, 2))))
            for tile in tiles:
                totals = zeros
                for table, part in zip(tables, parts, strict=True):
                    totals = kernels.correlate(totals, table, tile, part)
                found.append(totals)
        products, squares = (np.vstack(p)[: len(terms)] for p in zip(*to_host(found), strict=True))
        return (products**2).sum(axis=1), squares[:, 1], squares[:, 0]

    def densities(self, terms: Terms, shares: Float[np.ndarray, " m"]) -> Float[np.ndarray, " n"]:
        """The sum of the terms' squared columns, in these shares."""
        with jax.enable_x64(True):
            tables, tiles = self._tiled(terms)
            parts = wrap(np.split(pad_to(shares, [len(tiles) * _TILE_TERMS]), len(tiles)))
            totals = [wrap(sharded(np.zeros(tables[0].shape[1])))] * len(tables)
            for tile, part in zip(tiles, parts, strict=True):
                pairs = zip(totals, tables, strict=True)
                totals = [kernels.add_densities(*pair, tile, part) for pair in pairs]
        return np.concatenate(to_host(totals))[: len(self.y)]

    def _tiled(self, terms: Terms) -> tuple[list[jax.Array], list[jax.Array]]:
        """``tabulate`` on the device, in blocks of samples and of terms."""
        table, factors = self.tabulate(terms)
        size = block_rows(_TILE_SAMPLES, len(self.y), 16 * _TILE_TERMS)
        blocks, tiles = -(-len(self.y) // size), -(-len(terms) // _TILE_TERMS)
        tables = np.hsplit(pad_to(table, (len(table), blocks * size)), blocks)
        factors = pad_to(factors, (len(factors), tiles * _TILE_TERMS))
        return wrap((sharded(tables, axis=1), np.hsplit(factors, tiles)))


@dataclass(frozen=True, eq=False)
class Expansion:
    """Σ_ν coefficients[ν] P_ν, fitted to samples. Errors are absolute root mean squares."""

    terms: Terms
    coefficients: Float[np.ndarray, "m k"]
    error: float
    """Of predicting each sample from the others."""
    points: Points
    residuals: Float[np.ndarray, "n k"]
    """Times the points' roots."""
    amplification: Float[np.ndarray, " m"]
    """The diagonal of the Gramian's inverse."""

    @cached_property
    def principal_residuals(self) -> Float[np.ndarray, "n _"]:
        """The residuals in the directions that hold the most of them, the largest last."""
        directions = np.linalg.eigh(self.residuals.T @ self.residuals)[1]
        return self.residuals @ directions[:, -_OUTPUTS:]

    @cached_property
    def noise(self) -> Float[np.ndarray, " m"]:
        """The expected squared error of each coefficient. What the terms miss leaks into all."""
        count, lengths = len(self.residuals), np.linalg.norm(self.residuals, axis=1, keepdims=True)
        _, chance, squares = self.points.correlate(self.terms, lengths)
        inflation = count / max(count - len(self.terms), 1)
        return inflation * self.amplification * chance / np.maximum(squares, 1e-300)

    def of_outputs(self, columns: slice | list[int], factor: float) -> "Expansion":
        """Some of them, times a factor. They share the error as they do the residuals."""
        coefficients, residuals = (
            factor * a[:, columns] for a in (self.coefficients, self.residuals)
        )
        share = float(np.linalg.norm(residuals) / (np.linalg.norm(self.residuals) or 1.0))
        return replace(
            self, coefficients=coefficients, residuals=residuals, error=share * self.error
        )

    def shrunk(self) -> tuple[Terms, Float[np.ndarray, "_ k"]]:
        """Each coefficient less the share of it that is likely to be noise, after James and Stein.

        Terms of which nothing is left are dropped.
        """
        squares = (self.coefficients**2).sum(axis=1)
        shares = 1 - self.noise / np.maximum(squares, self.noise + 1e-300)
        shares[0] = 1
        return self.terms[shares > 0], (self.coefficients * shares[:, None])[shares > 0]


class LeastSquares:
    """The factorised Gramian of some terms at weighted points, in float64 whatever JAX's setting.

    Attributes:
        smallest_eigenvalue: that of the Gramian, by inverse iteration: from above, and sharp where
            it stands apart. It is near 1 for plenty of points that suit the terms.
    """

    def __init__(
        self,
        bases: Sequence[Basis],
        terms: Terms,
        y: Float[np.ndarray, "n modes"],
        weights: Float[np.ndarray, " n"],
    ) -> None:
        self._terms, self._points = terms, Points(bases, y, np.sqrt(weights / len(y)))
        table, factors = self._points.tabulate(terms)
        size = _padded_size(len(terms))
        block = min(size, 1024) if size in (128, 256) or size >= 1024 else 512
        count = -(-len(y) // block)
        self._shape = (bucket(count, 4 * -(-size // block), fine_from=count), block)
        self._count = count
        with jax.enable_x64(True):
            tables = sharded(self._dealt(table.T).swapaxes(1, 2), axis=2)
            self._data = wrap((tables, np.int32(count), pad_to(factors, (len(factors), size))))
            used = wrap(pad_to(np.ones(len(terms)), [size]))
            self._whitening, *others = kernels.factorise(*self._data, used)
        leverages, diagonal, smallest = to_host(others)
        self._leverages, self._amplification = leverages[:count], diagonal[: len(terms)]
        self.smallest_eigenvalue = float(np.nan_to_num(smallest))

    def fit(self, values: Float[np.ndarray, "n k"]) -> Expansion:
        weighted = self._points.roots[:, None] * values
        coefficients, residuals = self._regress(weighted)
        if np.linalg.norm(residuals) < _NEARLY_EXACT * np.linalg.norm(weighted):
            correction, residuals = self._regress(residuals)
            coefficients += correction
        squares = (residuals**2).sum(axis=1, keepdims=True)
        checked = self._dealt(squares)[: len(self._leverages), :, 0]
        left_out = checked / np.maximum(1 - self._leverages, 1e-6) ** 2
        error = float(np.sqrt(squares.sum() * left_out.sum() / (checked.sum() or 1.0)))
        return Expansion(
            self._terms, coefficients, error, self._points, residuals, self._amplification
        )

    def _regress(
        self, values: Float[np.ndarray, "n k"]
    ) -> tuple[Float[np.ndarray, "m k"], Float[np.ndarray, "n k"]]:
        count, outputs = values.shape
        # Each call makes the design matrix twice. Only a large one repays a wider kernel.
        is_large = len(self._whitening) > 1024
        width = min(bucket(outputs, _OUTPUTS), _MOST_OUTPUTS) if is_large else _OUTPUTS
        calls = -(-outputs // width)
        dealt = self._dealt(pad_to(values, (count, calls * width)))
        with jax.enable_x64(True):
            found = [
                kernels.regress(*self._data, self._whitening, part)
                for part in sharded(np.split(dealt, calls, axis=2), axis=1)
            ]
        coefficients, residuals = (
            np.concatenate(parts, axis=-1)[..., :outputs]
            for parts in zip(*to_host(found), strict=True)
        )
        residuals = residuals[: self._count].swapaxes(0, 1).reshape(-1, outputs)
        return coefficients[: len(self._terms)], residuals[:count]

    def _dealt(self, rows: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "blocks b k"]:
        """Like cards, so that each block is a fair sample of early and late points."""
        blocks, size = self._shape
        rows = pad_to(rows, [self._count * size]).reshape(size, self._count, -1)
        return pad_to(rows.swapaxes(0, 1), [blocks])


def _padded_size(terms: int) -> int:
    """From a thousand terms on, padding costs more than compiling does."""
    return bucket(terms, 128, fine_from=512) if terms <= 1024 else -(-terms // 256) * 256


def fit_bytes(terms: int) -> int:
    """About the most memory that ``LeastSquares`` takes, with a few samples for each term."""
    size = _padded_size(terms)
    return 8 * size * (4 * size + 6144)
