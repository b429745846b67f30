"""The y side of the estimator: Gram matrices of the products A_j W_k, one core at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxtt.backend import Array, kernel, opaque, pad_to, resize, unwrap

from ...surrogates import Discretisation
from . import measures
from .pairs import padded_counts, padded_pairs, padded_rank, spatial_count

Gram = Float[Array, "pairs pairs"]


class Grams(NamedTuple):
    """Inner products under ζ² dπ₀ of the products' parts inside and outside Λ.

    The outside part has its own recursion. As the whole minus the inside, it would cancel.
    """

    inside: Gram
    outside: Gram
    mixed: Gram | None
    """Outside with inside. None if ζ = 1, which makes them orthogonal."""
    dual: Gram | None
    """Inside with inside, under the base change of η_alg. None if ζ = 1."""

    @property
    def whole(self) -> Gram:
        mixed = 0 if self.mixed is None else self.mixed + self.mixed.T
        return self.inside + self.outside + mixed


class Site(NamedTuple):
    """One parameter's cores at its Gauss points, and the pairs on both sides."""

    field: Float[Array, "points r r"]
    solution: Float[Array, "points r r"]
    left: Int[Array, "2 pairs"]
    right: Int[Array, "2 pairs"]
    maps: Float[Array, "3 points points"]
    kinds: Int[Array, " points"]


class Trace(NamedTuple):
    """What the sweep from the right leaves at a core for the indicators of the modes."""

    inside: Float[Array, "points rows columns"]
    band: Gram
    kinds: Int[Array, " points"]


def _pick(core: Array, rows: Array, columns: Array) -> Float[Array, "points rows columns"]:
    # Fused into one, the two would copy entry by entry and not row by row.
    narrow = jax.lax.optimization_barrier(jnp.asarray(core).at[:, :, columns].get(mode="clip"))
    return narrow.at[:, rows].get(mode="clip")


def _sandwich(matrix: Float[Array, "n pairs"], gram: Gram) -> Float[Array, "n n"]:
    return matrix @ gram @ matrix.T


@kernel
def extend(site: Site, right: Grams) -> tuple[Grams, Trace]:
    """From the Gram matrices right of a core to those left of it."""
    rows, columns, kinds = opaque((site.left, site.right, site.kinds))
    products = _pick(site.field, rows[0], columns[0]) * _pick(site.solution, rows[1], columns[1])
    maps = site.maps[:2] if right.dual is None else site.maps
    slices = [jnp.tensordot(rows, products, axes=1) for rows in maps]
    whole = right.whole

    def add_inside(left: Grams, band: Gram, inside: Array, outside: Array, *dual: Array) -> Any:
        carried = left.inside + _sandwich(inside, right.inside)
        if right.mixed is None or right.dual is None or left.mixed is None or left.dual is None:
            return left._replace(
                inside=carried, outside=left.outside + _sandwich(inside, right.outside)
            ), band
        # The new outside part is `outside` ⊗ (inside so far) + `both` ⊗ (outside so far).
        both = inside + outside
        with_inside = outside @ right.inside + both @ right.mixed
        with_outside = outside @ right.mixed.T + both @ right.outside
        return Grams(
            carried,
            left.outside + with_inside @ outside.T + with_outside @ both.T,
            left.mixed + with_inside @ inside.T,
            left.dual + _sandwich(dual[0], right.dual),
        ), band

    def add_other(kind: Array, left: Grams, band: Gram, outside: Array) -> Any:
        in_band = kind == measures.BAND
        added = _sandwich(outside, jnp.where(in_band, right.inside, whole))
        return left._replace(outside=left.outside + jnp.where(in_band, 0, added)), band + jnp.where(
            in_band, added, 0
        )

    def add_row(totals: tuple[Grams, Gram], row: tuple[Array, list[Array]]) -> tuple[Any, None]:
        kind, parts = row
        branches = [
            lambda: totals,
            lambda: add_inside(*totals, *parts),
            lambda: add_other(kind, *totals, parts[1]),
        ]
        return jax.lax.switch(kind, branches), None

    zeros = jax.tree.map(lambda _: jnp.zeros((rows.shape[1],) * 2), (right, right.inside))
    (left, band), _ = jax.lax.scan(
        jax.checkpoint(add_row, prevent_cse=False), zeros, (kinds, slices)
    )
    return left, Trace(slices[0], band, kinds)


@kernel
def indicate(trace: Trace, left: Gram) -> tuple[Float[Array, "right right"], Float[Array, ""]]:
    """Take the Gram matrix of all that lies left of a core past it. Also its squared indicator."""

    def add_row(total: Gram, row: tuple[Array, Array]) -> tuple[Gram, None]:
        kind, inside = row
        return jax.lax.cond(
            kind == measures.INSIDE, lambda: total + _sandwich(inside.T, left), lambda: total
        ), None

    right, _ = jax.lax.scan(
        jax.checkpoint(add_row, prevent_cse=False),
        jnp.zeros((trace.inside.shape[2],) * 2),
        (trace.kinds, trace.inside),
    )
    return right, (left * trace.band).sum()


def with_constant(core: Float[Array, "r n s"], is_last: bool) -> Float[Array, "r+1 n _"]:
    """The core with the constant function in front of those on either side."""
    xp, core = unwrap(core)
    if not is_last:
        core = xp.concatenate([xp.zeros((*core.shape[:2], 1)), core], axis=2)
    constant = np.zeros((1, *core.shape[1:]))
    constant[0, 0, 0] = 1.0
    return xp.concatenate([constant, core])


def at_points(
    values: Float[np.ndarray, "points n"], core: Array, is_last: bool
) -> Float[Array, "points _ _"]:
    """A core, with its constant, at the points where its polynomials have these values."""
    xp, core = unwrap(core)
    return xp.tensordot(values, with_constant(core, is_last), axes=(1, 1))


def contract(
    space: Discretisation, cores: Sequence[Array], pairs: Sequence[np.ndarray]
) -> tuple[Grams, list[Trace]]:
    """The Gram matrices at the first bond, padded for the spatial kernels."""
    orthogonal = space.test_bases == space.laws
    rank = padded_rank(space.train.cores, cores)
    # Past the last core all functions are the constant 1.
    one = np.ones((1, 1)) if cores else np.ones((pairs[0].shape[1],) * 2)
    grams = Grams(one, 0 * one, *((None, None) if orthogonal else (0 * one, one)))
    right, traces = np.zeros((2, 1), dtype=np.int32), []
    for k in reversed(range(len(cores))):
        field, is_last = space.train.cores[k], k == len(cores) - 1
        bases = (space.bases[k], space.train.bases[k], space.test_bases[k], space.laws[k])
        rule = measures.rule(*bases, cores[k].shape[1], field.shape[1], space.lookahead)
        count, right_count = padded_counts(pairs[k].shape[1], right.shape[1])
        shape = (len(rule.kinds), rank, rank)
        site = Site(
            pad_to(at_points(rule.field_values, field, is_last), shape),
            pad_to(at_points(rule.solution_values, cores[k], is_last), shape),
            padded_pairs(pairs[k], count, rank),
            padded_pairs(right, right_count, rank),
            rule.maps,
            rule.kinds,
        )
        grams, trace = extend(site, _resized(grams, right_count))
        right = pairs[k]
        traces.append(trace)
    count = spatial_count(pairs[0].shape[1], len(space.elements.mesh.triangles))
    return _resized(grams, count), traces[::-1]


def _resized(grams: Grams, count: int) -> Grams:
    return jax.tree.map(lambda gram: resize(gram, (count, count)), grams)


def mode_squares(traces: Sequence[Trace], spatial: Gram) -> list[Float[Array, ""]]:
    """η_sto² on each mode's look-ahead, from the Gram matrix of the a_j ∇w_k."""
    squares, left = [], spatial
    for trace in traces:
        left, square = indicate(trace, resize(left, trace.band.shape))
        squares.append(square)
    return squares
