"""The thermal block to 1%, and then many values of its integral: against pyMOR's greedy basis."""

from importlib.util import find_spec
from typing import Any

import numpy as np

import adaptive
from adaptive.discrete import DiscreteProblem

from . import timing
from .errors import relative_energy_error
from .problems import thermal_block

_ERROR, _VALUES = 0.01, 100_000
_MARGIN = 1.25  # by which η is meant to exceed the error
_TRAINING, _CHECKED, _TIMED = 300, 40, 2000  # parameters


def race(side: int) -> dict[str, Any]:
    """Our times are cold."""
    problem = thermal_block(side)
    y = np.random.default_rng(0).uniform(0.1, 1, (_VALUES, side**2))
    build, result = timing.once(lambda: adaptive.solve(problem, rtol=_MARGIN * _ERROR, degree=2))
    u = result.surrogate
    ours = {
        "build": build,
        "values": timing.once(lambda: u.integral()(y))[0],
        "solves": result.num_solves,
        "error": relative_energy_error(problem, u),
    }
    discrete = DiscreteProblem(problem, u.space.elements)
    peer = {"pyMOR": _greedy(discrete, y)} if find_spec("pymor") else {}
    return {"nodes": u.space.elements.size, "jaxtt": ours} | peer


def _greedy(discrete: DiscreteProblem, y: np.ndarray) -> dict[str, Any]:
    """It gets our last mesh and its matrices, and stops once its error on that mesh is 1%."""
    from pymor import basic as pymor
    from pymor.algorithms.greedy import RBSurrogate, weak_greedy
    from pymor.parallel.dummy import dummy_pool

    pymor.set_log_levels({"pymor": "ERROR"})
    count, assembly, values = y.shape[1], discrete.assembly, discrete.coefficient(y[:1])
    blocks = [
        pymor.NumpyMatrixOperator(assembly.whole(entries).tocsc())
        for entries in assembly.entries(discrete.coefficient(np.eye(count)))
    ]
    load = discrete.solver.residuals(values, y[:1], np.zeros((1, discrete.elements.size)))
    factors = [pymor.ProjectionParameterFunctional("a", count, k) for k in range(count)]
    model = pymor.StationaryModel(
        pymor.LincombOperator(blocks, factors),
        pymor.NumpyMatrixOperator(load),
        output_functional=pymor.NumpyMatrixOperator(load.T),
    )
    reductor = pymor.CoerciveRBReductor(
        model,
        product=pymor.LincombOperator(blocks, [1.0] * count).assemble(),
        coercivity_estimator=pymor.ExpressionParameterFunctional("min(a)", model.parameters),
    )
    points = [model.parameters.parse(row) for row in y[:_TIMED]]
    checked = [(at, model.solve(at)) for at in points[-_CHECKED:]]
    # rb_greedy in single steps would reduce the model twice in each.
    basis, build, error = RBSurrogate(model, reductor, True, None, None, dummy_pool), 0.0, 1.0
    while error > _ERROR:
        build += timing.once(lambda: weak_greedy(basis, points[:_TRAINING], max_extensions=1))[0]
        small, squares = basis.rom, np.zeros(2)
        for at, exact in checked:
            pair = (exact - reductor.reconstruct(small.solve(at)), exact)
            squares += [model.operator.apply2(v, v, mu=at).item() for v in pair]
        error = np.sqrt(squares[0] / squares[1])
    seconds = timing.once(lambda: [small.output(at) for at in points])[0] * _VALUES / _TIMED
    return {"build": build, "values": seconds, "solves": len(reductor.bases["RB"]), "error": error}
