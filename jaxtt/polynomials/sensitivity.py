"""Sobol indices, with the names of their variables."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Float


class _Shares(NamedTuple):
    first: Float[jax.Array, "*outputs variables"]
    total: Float[jax.Array, "*outputs variables"]


@jax.tree_util.register_pytree_node_class
class Sobol(_Shares):
    """Shares of the variance, of shape (*output_shape, variables). It unpacks as (first, total).

    They are zero for an output that is constant up to rounding.

    Attributes:
        first: of each variable alone.
        total: of each variable with all its interactions.
        names: of the variables, or None if they have none.
    """

    names: tuple[str, ...] | None = None

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...] | None, shares: Any) -> "Sobol":
        found = cls(*shares)
        found.names = names
        return found

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...] | None]:
        return tuple(self), self.names

    def by_name(self) -> dict[str, "Sobol"]:
        """Each variable's two indices. Variables without names are called y0, y1, ..."""
        names = self.names or [f"y{k}" for k in range(self.total.shape[-1])]
        return {name: Sobol(self.first[..., k], self.total[..., k]) for k, name in enumerate(names)}
