"""The record of a run."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Step:
    """The record of one step of the loop.

    Attributes:
        number: counts from 0.
        triangles, nodes: the number of cells, also in 3D, and the size of the finite element space.
        degrees, ranks, dofs: those of the surrogate.
        samples: how many the fit used. For a Galerkin sweep, the draws that its widest core needs.
        solves: the new calls to the solver. Projected samples need none.
        total, det, sto, alg: η and its parts, as in ``Estimate``.
        decision: what was refined next: any of "mesh", "degrees", "modes" and "samples".
        seconds: the time of the phases "sample", "solve", "fit", "estimate", "certify",
            "verify" and "refine". Projecting counts as "sample".
        estimator: "exact" or "sampled".
        method: how the train was found: "galerkin", "regression", or "mean" for the mean field.
        goal_errors, goal_sizes: each goal's estimated error and its root mean square.
        goal_spreads: each goal's ``spread_error`` over its standard deviation, up to 1.
        flux: the norm of a∇u, as in ``Estimate``.
        correction: if the verification failed, the factor by which it raised the mesh's error.
        refutes: whether this step showed that an earlier, smaller estimate was too low.
    """

    number: int
    triangles: int
    nodes: int
    degrees: tuple[int, ...]
    ranks: tuple[int, ...]
    dofs: int
    samples: int
    solves: int
    total: float
    det: float
    sto: float
    alg: float
    decision: tuple[str, ...]
    seconds: dict[str, float]
    estimator: str = "exact"
    goal_errors: tuple[float, ...] = ()
    goal_sizes: tuple[float, ...] = ()
    goal_spreads: tuple[float, ...] = ()
    flux: float = 0.0
    correction: float = 1.0
    refutes: bool = False
    method: str = "regression"
