"""The estimator's norms in one parameter, as small matrices."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int

from jaxtt.backend import bucket, pad_to
from jaxtt.polynomials import Basis, Hermite

UNUSED, INSIDE, BEYOND, BAND = range(4)


def zeta_law(test_basis: Basis, law: Basis) -> tuple[Basis, float]:
    """The measure ζ² dπ₀, as the basis of its normalised law and its mass."""
    if test_basis == law:
        return law, 1.0
    ratio = test_basis.width / law.width
    rest = np.sqrt(2 - ratio**2)
    return Hermite(law.centre, test_basis.width / rest), 1 / (ratio * rest)


@dataclass(frozen=True, eq=False)
class Rule:
    """Takes a product of two polynomials to its coefficients in a ζ²-orthonormal basis.

    The product is formed at Gauss points, where the triple products are diagonal. Each row of
    ``maps`` then gives one coefficient. Its kind says what the three maps mean:

    - INSIDE, a degree of the surrogate: of the part in Λ, of the part outside Λ (the ζ weight
      couples them), and of the part in Λ under the base change of η_alg.
    - BEYOND, a higher degree: map 1 is of the part outside Λ.
    - BAND: map 1 is of the part within the look-ahead.
    """

    field_values: Float[np.ndarray, "points field_size"]
    solution_values: Float[np.ndarray, "points size"]
    maps: Float[np.ndarray, "3 points points"]
    kinds: Int[np.ndarray, " points"]


@lru_cache(maxsize=1024)
def rule(
    basis: Basis,
    field_basis: Basis,
    test_basis: Basis,
    law: Basis,
    size: int,
    field_size: int,
    lookahead: int,
) -> Rule:
    """The rule for a surrogate and a field of these sizes and bases, padded with zeros."""
    count = size + field_size - 1
    points, weights = test_basis.quadrature(count)
    roots = np.sqrt(weights)[:, None]
    coefficients = (roots * np.asarray(test_basis.values(points, count))).T
    weighted, mass = zeta_law(test_basis, law)
    whiten = np.sqrt(mass) * test_basis.change_to(weighted, count)

    ahead = slice(size, min(size + lookahead, count))
    band = coefficients[ahead]
    if len(band):
        band = np.linalg.qr(whiten[:, ahead], mode="r") @ band
    inside = whiten[:size, :size] @ coefficients[:size]
    outside = np.vstack([whiten[:, size:] @ coefficients[size:], band])
    dual = law.change_to(test_basis, size).T @ coefficients[:size]

    padded = 8 if len(outside) <= 8 else bucket(len(outside), 32)
    kinds = np.repeat([INSIDE, BEYOND, BAND], [size, count - size, len(band)]).astype(np.int32)
    return Rule(
        np.asarray(pad_to(field_basis.values(points, field_size), [padded])),
        np.asarray(pad_to(roots * basis.values(points, size), [padded])),
        np.stack([pad_to(rows, (padded, padded)) for rows in (inside, outside, dual)]),
        np.asarray(pad_to(kinds, [padded])),
    )
