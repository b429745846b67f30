"""NGSolve as the sample solver. Install it with the extra ``ngsolve``."""

import ngsolve as ng
import numpy as np
from netgen import meshing

import adaptive
import fem


def modes(x, cos):
    return [0.5 * cos(np.pi * x[0]), 0.3 * cos(2 * np.pi * x[1]), 0.1 * x[0] * x[1]]


functions = [lambda x, k=k: modes(x, np.cos)[k] for k in range(3)]
problem = adaptive.Problem(
    fem.Mesh.lshape(), adaptive.LognormalField(adaptive.Modes.from_functions(functions))
)


def to_ngsolve(mesh):
    outline = mesh.to_skfem()
    converted = meshing.Mesh(dim=2)
    converted.AddPoints(np.column_stack([mesh.points, np.zeros(len(mesh.points))]))
    for dim, cells in ((2, mesh.triangles), (1, outline.facets[:, outline.boundary_facets()].T)):
        region = converted.AddRegion("all", dim=dim)
        converted.AddElements(dim=dim, index=region, data=np.array(cells, np.int32, order="C"))
    return ng.Mesh(converted)


def solver(space, y):
    """Set up once for the batch, then yield the values at ``space.nodes`` for each row of y."""
    mesh = to_ngsolve(space.mesh)
    elements = ng.H1(mesh, order=space.degree, dirichlet="all")
    trial, test = elements.TnT()
    parameters = [ng.Parameter(0.0) for _ in y[0]]
    terms = zip(parameters, modes((ng.x, ng.y), ng.cos), strict=True)
    a = ng.exp(sum(parameter * mode for parameter, mode in terms))
    stiffness = ng.BilinearForm(a * ng.grad(trial) * ng.grad(test) * ng.dx(bonus_intorder=4))
    load, u = ng.LinearForm(test * ng.dx).Assemble(), ng.GridFunction(elements)
    nodes = mesh(*space.nodes.T)
    for row in y:
        for parameter, value in zip(parameters, row, strict=True):
            parameter.Set(value)
        matrix = stiffness.Assemble().mat
        u.vec.data = matrix.Inverse(elements.FreeDofs(), inverse="sparsecholesky") * load.vec
        yield u(nodes).ravel()


def main():
    result = adaptive.solve(problem, tol=3e-3, solver=solver)
    print(result.reason, f"NGSolve solved {result.num_solves} samples.")
    return result


if __name__ == "__main__":
    main()
