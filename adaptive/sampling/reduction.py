"""From a step's reduced system to the model that users get, which holds arrays alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtt.backend import pad_to, wrap
from jaxtt.learning import expanded
from jaxtt.polynomials import FunctionalTT, Variables, far_draws
from jaxtt.solvers import AffineSystem, Factors, OpaqueFactors
from jaxtt.trains import TT

from ..surrogates import Discretisation, FactorBlock, ReducedEquation, ReducedModel
from .factors import AffineFactors, ExponentialFactors
from .separation import Interpolation

_DRAWS = 512  # of each kind, measure what polynomials miss of a user's functions
_SAFETY = 1.25


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduction:
    """A reduced model whose factors may still call a user's functions. It holds no mesh's tables.

    Polynomials replace those functions when the ``model`` is first asked for, as that takes time.

    Attributes:
        tol: the relative error that each datum's factors may have.
        error: the relative energy error of the ``matrices``' solutions.
        outputs, goal_errors: the goals' affine decompositions, and their absolute errors.
    """

    matrices: Float[np.ndarray, "j k k"]
    loads: Float[np.ndarray, "j k"]
    functions: Float[np.ndarray, "size _"]
    """The lift, and then the basis."""
    factors: list[Factors]
    lift_square: float
    tol: float
    error: float
    space: Discretisation | None = None
    outputs: Float[np.ndarray, "goals j _"] | None = None
    goal_errors: Mapping[str, float] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _same, (self.model,)  # A user's function may not pickle.

    @cached_property
    def model(self) -> ReducedModel:
        assert self.space is not None
        variables, (count, size) = Variables(self.space.laws, self.space.names), self.loads.shape
        system, rng = AffineSystem.of(self.matrices, self.loads), np.random.default_rng(0)
        blocks = tuple(self._block(part, variables, rng) for part in self.factors)
        outputs = np.zeros((0, count, 0)) if self.outputs is None else self.outputs
        outputs = pad_to(outputs, (len(outputs), count, 1 + size))
        added, goals = 0.0, np.zeros(len(outputs))
        if any(isinstance(part, OpaqueFactors) for part in self.factors):
            y, weights = far_draws(variables.laws, _DRAWS, rng)
            added, goals = self._differences(system, outputs, y, weights, blocks)
        errors = zip(self.goal_errors.items(), goals, strict=True)
        return ReducedModel(
            equation=wrap(ReducedEquation(blocks, self.matrices, self.loads, system.is_symmetric)),
            readout=wrap(pad_to(self.functions, (len(self.functions), 1 + size))),
            is_goal=False,
            variables=variables,
            error=self.error + added,
            outputs=wrap(outputs),
            goal_errors=tuple((name, float(error + more)) for (name, error), more in errors),
            elements=self.space.elements,
        )

    def _block(self, part: Factors, variables: Variables, rng: np.random.Generator) -> FactorBlock:
        if isinstance(part, AffineFactors):
            return FactorBlock(tuple(range(part.count)))
        if isinstance(part, ExponentialFactors):
            return FactorBlock(tuple(range(part.rates.shape[1])), part.rates, part.mixing)
        assert isinstance(part, OpaqueFactors) and isinstance(part.function, Interpolation)
        modes, datum = tuple(part.modes), part.function
        laws = [variables.laws[k] for k in modes]

        def values(own: Float[np.ndarray, "n modes"]) -> Float[np.ndarray, "n _"]:
            y = np.tile([law.centre for law in variables.laws], (len(own), 1))
            y[:, modes] = own
            # A coefficient's logarithm is the smoother, and its exponential stays positive.
            return np.log(datum.values(y).T) if datum.is_pointwise else datum(y)

        function = FunctionalTT(TT(expanded(values, laws, self.tol, rng)[0]), laws)
        return FactorBlock(modes, function, datum.inverse if datum.is_pointwise else None)

    def _differences(
        self,
        system: AffineSystem,
        outputs: Float[np.ndarray, "goals j _"],
        y: Float[np.ndarray, "n count"],
        weights: Float[np.ndarray, " n"],
        blocks: tuple[FactorBlock, ...],
    ) -> tuple[float, Float[np.ndarray, " goals"]]:
        """Return by how much the polynomials change the solution, relatively, and each goal."""
        exact = self._factors_at(y)
        # A draw at which a user's function has no meaning does not count.
        weights, exact = weights * np.isfinite(exact).all(axis=1), np.nan_to_num(exact)
        fitted = np.hstack([block(y) for block in blocks])
        fitted[~np.isfinite(fitted).all(axis=1)] = 0
        (x, energies, _), (found, *_) = map(system.solutions, (exact, fitted))
        goals = [
            (factors @ outputs * np.insert(c, 0, 1, axis=1)).sum(axis=2)
            for factors, c in ((exact, x), (fitted, found))
        ]
        whole = weights @ energies + self.lift_square or 1.0
        changes = system.energies(exact, found - x).clip(0) / whole
        squares = weights * np.vstack([changes, (goals[0] - goals[1]) ** 2])
        errors = _SAFETY * np.sqrt(squares.sum(axis=1) + 2 * np.hypot.reduce(squares, axis=1))
        return float(errors[0]), errors[1:]

    def _factors_at(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n j"]:
        """Return the exact factors, with NaN in the rows at which a user's function fails."""
        try:
            with np.errstate(all="ignore"):
                return np.hstack([part(y) for part in self.factors])
        except (ValueError, ArithmeticError):
            if len(y) == 1:
                return np.full((1, len(self.loads)), np.nan)
            return np.vstack([self._factors_at(half) for half in np.array_split(y, 2)])


def _same(model: ReducedModel) -> ReducedModel:
    return model
