"""Rules with positive weights. No point lies on a side, where data may jump."""

import itertools

import numpy as np
from jaxtyping import Float
from skfem.quadrature import get_quadrature_tet, get_quadrature_tri

# Walkington, "Quadrature on simplices of arbitrary dimension": 14 points for degree 5. An orbit is
# a barycentric coordinate, how often it stands, and the weight.
_ORBITS = (
    (0.31088591926330060980, 3, 0.018781320953002641800),
    (0.09273525031089122640, 3, 0.012248840519393658257),
    (0.04550370412564964949, 2, 0.007091003462846911073),
)


def rule(dimension: int, degree: int) -> tuple[Float[np.ndarray, "q d"], Float[np.ndarray, " q"]]:
    """Points and weights that are exact for polynomials of this degree."""
    if dimension == 2:
        points, weights = get_quadrature_tri(degree)
        return points.T, weights
    if dimension == 3 and degree <= 5:
        rows = [
            (*order[1:], weight)
            for a, times, weight in _ORBITS
            for order in sorted(
                set(
                    itertools.permutations(
                        [a] * times + [(1 - times * a) / (4 - times)] * (4 - times)
                    )
                )
            )
        ]
        return np.array(rows)[:, :3], np.array(rows)[:, 3]
    if dimension == 3 and degree == 6:
        points, weights = get_quadrature_tet(7)  # It is exact to one degree less than it says.
        return points.T, weights
    # Gauss's rule on a cube, collapsed onto the cell.
    along, shares = np.polynomial.legendre.leggauss((degree + dimension + 1) // 2)
    grid = np.indices((len(along),) * dimension).reshape(dimension, -1).T
    cube = (along[grid] + 1) / 2
    left = np.cumprod(1 - cube, axis=1) / (1 - cube)
    return cube * left, (shares[grid] / 2 * left).prod(axis=1)
