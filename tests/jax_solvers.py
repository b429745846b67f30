"""Users' functions in JAX, which know nothing of its 64-bit flag."""

import jax.numpy as jnp
import numpy as np
import solvers

THIRD = jnp.ones(()) / 3


def solver(space, y):
    return np.asarray(3 * THIRD * jnp.asarray(solvers.plain(space, y)))


def field(x, y):
    return np.asarray(1 + THIRD * jnp.sin(x[0] + y[0]))


def simulator(y):
    return THIRD * jnp.exp(y[:, 0])
