"""Users' solvers for the tests. Workers import them, so JAX must stay out."""

import os
import signal
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import skfem
from skfem.helpers import dot, grad
from threadpoolctl import threadpool_info

SHAPES = [lambda x: 0.5 * np.cos(3 * x[0]), lambda x: 0.3 * x[1]]


def plain(space, y, source=1.0):
    basis = space.basis
    load = source * skfem.LinearForm(lambda v, _: v).assemble(basis)
    form = skfem.BilinearForm(lambda u, v, at: at.a * dot(grad(u), grad(v)))
    shapes = np.array([shape(np.asarray(basis.global_coordinates())) for shape in SHAPES])
    matrices = (form.assemble(basis, a=1 + np.tensordot(row, shapes, 1)) for row in y)
    return np.array([skfem.solve(*skfem.condense(a, load, D=basis.get_dofs())) for a in matrices])


def in_a_light_worker(space, y):
    assert "jax" not in sys.modules
    assert {pool["num_threads"] for pool in threadpool_info()} == {1}
    return plain(space, y)


@dataclass
class DiesOnce:
    marker: Path

    def __call__(self, space, y):
        if len(y) > 1 and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return plain(space, y)


def simulator(y):
    return np.exp(0.7 * y[:, 0] * y[:, 2]) / y[:, 1]


@dataclass
class Logged:
    """It notes each solve that it finishes."""

    log: Path
    seconds: float = 0.0

    def __call__(self, space, y):
        time.sleep(self.seconds)
        rows = plain(space, y)
        with self.log.open("a") as file:
            file.writelines(f"{space.size} {hash(tuple(row))}\n" for row in y)
        return rows
