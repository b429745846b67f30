"""The bases and the estimator's tables that the settings ask for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fem.solving import positive_values
from jaxtt.polynomials import Basis, Hermite, LogLaw, draw

from ..discrete import DiscreteProblem
from ..estimators import MESH_WEIGHTS, SAFETY, require_covered, uncovered
from ..problems import FieldTrain, Problem, Table, smoother_laws
from ..surrogates import Discretisation, Draws, Estimate
from . import costs, steering
from .settings import Settings

FieldCores = Callable[[Table, Sequence[Basis], float], list[np.ndarray]]


def first_space(
    discrete: DiscreteProblem, settings: Settings, field_cores: FieldCores | None = None
) -> Discretisation:
    """Raises ValueError if the exact estimator is forced on a problem that it does not cover."""
    problem, width = discrete.problem, settings.fit_width
    laws = expansion_laws(discrete, settings)
    is_exact = settings.estimator == "exact" or (
        settings.estimator == "auto" and laws == problem.laws and _exact_suits(discrete, settings)
    )
    if is_exact:
        require_covered(discrete)
        width = steering.FIT_WIDTH if width is None else width
    bases = _tilted(discrete) if width is None else problem.field.widened(problem.cloud(), width)
    pairs = zip(laws, bases + laws[len(bases) :], strict=True)
    space = Discretisation(
        elements=discrete.elements,
        free=discrete.boundary.varying,
        lift=discrete.lift,
        laws=laws,
        names=problem.variables.names,
        bases=tuple(law if isinstance(law, LogLaw) else basis for law, basis in pairs),
        test_bases=laws,
        field=None,
        mesh_weight=settings.mesh_weight or MESH_WEIGHTS[discrete.elements.kind],
        lookahead=settings.lookahead,
    )
    tol = settings.field_tol or (settings.rounding or steering.ROUNDING) * steering.FIRST_ERROR
    return for_exact(space, problem, settings, tol, field_cores) if is_exact else space


def expansion_laws(discrete: DiscreteProblem, settings: Settings) -> tuple[Basis, ...]:
    """Return the parameters' laws in the variables, y or log y, in which u is expanded."""
    boundary, laws = discrete.boundary, discrete.problem.laws
    if settings.estimator == "exact" or settings.rules == "paper":
        return laws  # Both are made for polynomials of y.

    def data(y: np.ndarray) -> list[np.ndarray]:
        # u is linear in the loads, but changes with each decade of the coefficient or the film.
        loads = (discrete.equation.random_source, boundary.given, boundary.flux, boundary.outside)
        factors = [discrete.coefficient(y), *[boundary.film(y)] * bool(boundary.film.random)]
        logs = [np.log(np.maximum(factor, 1e-300)) for factor in factors]
        return logs + [load(y) for load in loads if load.random]

    return smoother_laws(laws, data)


def _exact_suits(discrete: DiscreteProblem, settings: Settings) -> bool:
    """Whether it will stay cheap enough to be worth compiling, log a varies little, and the ζ
    weight exists.
    """
    field, elements = discrete.problem.field, discrete.elements
    if uncovered(discrete) or not all(law.is_polynomial for law in field.laws):
        return False
    count = len(field.laws)
    ranks = [(count + 1 - k, 2 * (count + 1 - k)) for k in range(max(count, 1))]
    if costs.exact_estimate(elements, ranks, [4] * count, False)[0] > costs.sampled_estimate(
        elements
    ):
        return False
    cloud = discrete.problem.cloud()
    logs = np.log(field.coefficient(cloud)(draw(field.laws, 64, np.random.default_rng(0))))
    spread = np.sqrt(((logs - logs.mean()) ** 2).mean(axis=2).max())
    strength = settings.zeta_width * field.strengths(cloud).max(initial=0)
    return spread <= steering.MAX_SPREAD and strength < np.log(2) / 2


def for_exact(
    space: Discretisation,
    problem: Problem,
    settings: Settings,
    field_tol: float,
    field_cores: FieldCores | None = None,
) -> Discretisation:
    field, cloud, zeta_width = problem.field, problem.cloud(), settings.zeta_width
    test_bases = field.widened(cloud, zeta_width)
    for mode, (basis, law) in enumerate(zip(test_bases, field.laws, strict=True)):
        if (ratio := basis.width / law.width) ** 2 >= 2:
            raise ValueError(
                f"The lognormal field is too strong for the ζ (zeta) weight: mode {mode} reaches "
                f"{np.log(ratio) / zeta_width:.3g}, and the weight has no integral from "
                f"{np.log(2) / (2 * zeta_width):.3g} on. Use the sampled estimator, or "
                "lower Settings.zeta_width."
            )
    # Under a wider law a field's train loses accuracy.
    width = math.inf if settings.fit_width is None else settings.fit_width
    bases = field.widened(cloud, min(width, steering.FIT_WIDTH))
    cores = (field_cores or field.stochastic_cores)(cloud, bases, field_tol)
    weight = settings.mesh_weight or MESH_WEIGHTS[space.elements.kind] * field.contrast(cloud)
    train = FieldTrain.of(bases, cores, field_tol)
    return replace(space, test_bases=test_bases, field=train, mesh_weight=weight, draws=None)


def for_sampled(space: Discretisation, settings: Settings, draws: Draws) -> Discretisation:
    weight = settings.mesh_weight or MESH_WEIGHTS[space.elements.kind]
    return replace(
        space, test_bases=space.laws, field=None, mesh_weight=weight, pairs=None, draws=draws
    )


def next_space(
    discrete: DiscreteProblem, space: Discretisation, estimate: Estimate, settings: Settings
) -> tuple[Discretisation, float]:
    """On the next mesh, with a field's train that keeps up with η. Also η over the flux."""
    flux = float(estimate.flux)
    error = min(float(estimate.total) / flux, 1.0) if flux else 1.0
    tol = (settings.rounding or steering.ROUNDING) * error
    space = replace(
        space,
        elements=discrete.elements,
        free=discrete.boundary.varying,
        lift=discrete.lift,
        pairs=None,
        draws=None,
    )
    if space.field is not None and settings.field_tol is None and space.field.tol > tol:
        space = space.with_field(discrete.problem, tol / 3)
    return space, error


def is_confirmed(space: Discretisation) -> bool:
    """Whether an estimate on this space may end a run."""
    least = steering.CONFIRMING_POINTS[0]
    return space.draws is None or not space.laws or len(space.draws.points.y) >= least


def mesh_part(space: Discretisation, estimate: Estimate) -> tuple[float, int]:
    """Return the mesh's part of η, and the power in which it and the rest add up."""
    part = space.mesh_weight * float(estimate.det)
    return (SAFETY * part, 2) if space.estimator == "sampled" else (part, 1)


def _tilted(discrete: DiscreteProblem) -> tuple[Basis, ...]:
    """The energy norm weighs an error at x by a(x, y). That shifts a normal law by the slope of
    log a. These bases match the mean and the variance of the mixture over the domain.
    """
    laws = discrete.problem.field.laws
    shares = discrete.elements.weights / discrete.elements.weights.sum()
    bases = list(laws)
    for k, law in enumerate(laws):
        if isinstance(law, Hermite):
            y = discrete.problem.field.centre + np.outer([-1, 1], law.scale * np.eye(len(laws))[k])
            slopes = np.diff(np.log(positive_values(discrete.coefficient, y)))[:, :, 0] / 2
            shift = (shares * slopes).sum()
            width = min(np.sqrt(1 + (shares * (slopes - shift) ** 2).sum()), steering.MAX_WIDTH)
            if max(abs(shift), width - 1) > steering.LEAST_TILT:
                bases[k] = Hermite(law.mean + law.scale * shift, law.scale * width)
    return tuple(bases)
