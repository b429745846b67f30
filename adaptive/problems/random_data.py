"""Sources and boundary data with parameters of their own."""

from collections.abc import Callable, Mapping, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem.meshes import Parametric
from jaxtt.polynomials import Laws, Variables

from .field import independent_variables


class Random:
    """A source, boundary value, flux or Robin datum that is smooth in its own parameters.

    In the surrogate's y they follow the field's, in the order of ``Problem``'s arguments. One
    object in several places has one set of parameters, and so have parameters of the same name.

    Args:
        function: ``function(x, y)`` returns a number or an array shaped like ``x[0]``. ``y`` is one
            vector of this datum's parameters.
        laws: a SciPy distribution or a basis, or a list or a dict by name of those. They are
            independent.
    """

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], ArrayLike], laws: Laws) -> None:
        if not callable(function):
            raise TypeError(
                "Random takes a function(x, y) and its parameters' laws, as in "
                "Random(lambda x, y: y[0], [scipy.stats.uniform(10, 5)])."
            )
        self.function = function
        self.variables = independent_variables(laws, len(laws) if isinstance(laws, Sized) else 1)

    def __repr__(self) -> str:
        return f"Random({self.variables.names or len(self.variables)} parameters)"


class Numbering:
    """Gives the parameters of each ``Random`` their places in y, after those of the field."""

    def __init__(self, field: Variables) -> None:
        self._field, self._laws = field, list(field.laws)
        self._names: list[str | None] = list(field.names or [None] * len(field))
        self._known: dict[Random, Parametric] = {}

    def bound(self, data: Any) -> Any:
        """The same data, dicts and pairs, with a ``Parametric`` for each ``Random``."""
        if isinstance(data, Mapping):
            return {name: self.bound(part) for name, part in data.items()}
        if isinstance(data, tuple):
            return tuple(map(self.bound, data))
        if not isinstance(data, Random):
            return data
        if data not in self._known:
            names = data.variables.names or [None] * len(data.variables)
            columns = tuple(map(self._place, names, data.variables.laws))
            self._known[data] = Parametric(data.function, columns)
        return self._known[data]

    def _place(self, name: str | None, law: Any) -> int:
        if name is None or name not in self._names:
            self._laws.append(law)
            self._names.append(name)
            return len(self._laws) - 1
        place = self._names.index(name)
        if place < len(self._field) or self._laws[place] != law:
            raise ValueError(
                f"The name {name!r} is taken, by the field or with another law. Rename one of the "
                "two parameters."
            )
        return place

    @property
    def variables(self) -> Variables:
        """If some have names, the others are called after their places."""
        names = tuple(name or f"y{k}" for k, name in enumerate(self._names))
        return Variables(tuple(self._laws), names if any(self._names) else None)
