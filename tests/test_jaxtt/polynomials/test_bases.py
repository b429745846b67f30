import numpy as np
import pytest
from brute_force import polynomials

import jaxtt

BASES = [jaxtt.Legendre(), jaxtt.Legendre(2, 7), jaxtt.Hermite(), jaxtt.Hermite(-1, 1.7)]


def test_values_agree_with_numpy():
    y = np.linspace(-1, 1, 9)
    np.testing.assert_allclose(
        jaxtt.Legendre(2, 6)(4 + 2 * y, 9), polynomials(None, y, 9), atol=1e-12
    )
    np.testing.assert_allclose(jaxtt.Hermite(3, 2)(3 + y, 9), polynomials(2, y, 9), atol=1e-12)


@pytest.mark.parametrize("basis", BASES)
def test_triple_products_agree_with_quadrature(basis):
    points, weights = basis.quadrature(12)
    values = np.asarray(basis(points, 9))
    expected = np.einsum("q,qi,qj,qk->ijk", weights, values[:, :5], values[:, :7], values)
    np.testing.assert_allclose(basis.triple_products(5, 7, 9), expected, atol=1e-10)
    np.testing.assert_allclose(expected[0, :, :7], np.eye(7), atol=1e-12)


@pytest.mark.parametrize("basis", BASES[::2])
def test_triple_products_do_not_overflow(basis):
    """The factorials in the paper's formulas leave the float range from 171! on."""
    products = basis.triple_products(3, 200, 200)
    np.testing.assert_allclose(products[0], np.eye(200), atol=1e-10)
    expected = np.sqrt(199) if basis == jaxtt.Hermite() else 199 * np.sqrt(3 / (4 * 199**2 - 1))
    assert products[1, 198, 199] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("target", BASES)
@pytest.mark.parametrize("basis", BASES)
def test_basis_change_keeps_the_polynomials(basis, target):
    y = np.linspace(-1, 3, 7)
    np.testing.assert_allclose(
        target(y, 6) @ basis.change_to(target, 6), basis(y, 6), rtol=1e-7, atol=1e-7
    )


def test_bad_bases():
    with pytest.raises(ValueError, match="lower < upper"):
        jaxtt.Legendre(1, 1)
    with pytest.raises(ValueError, match="positive scale"):
        jaxtt.Hermite(scale=0)
