"""The reduced model in a file. docs/format.md describes the layout."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxtt.backend import Arrays, numbered, prefixed, sequence, under, wrap
from jaxtt.polynomials import FunctionalTT, Variables
from jaxtt.trains import TT

from ..surrogates import Discretisation, FactorBlock, ReducedEquation, ReducedModel


def pack_model(model: ReducedModel) -> tuple[dict[str, Any], Arrays]:
    """Return the header and the arrays of a model."""
    equation = model.equation
    header = {
        "modes": [block.modes for block in equation.blocks],
        "is_symmetric": equation.is_symmetric,
        "error": model.error,
        "goal_errors": model.goal_errors,
    }
    arrays = {"matrices": equation.matrices, "loads": equation.loads}
    arrays |= {"functions": model.readout, "outputs": model.outputs}
    for k, block in enumerate(equation.blocks):
        parts: dict[str, Any] = {} if block.mixing is None else {"mixing": block.mixing}
        if isinstance(block.inner, FunctionalTT):
            parts |= numbered("cores", block.inner.cores)
        elif block.inner is not None:
            parts["rates"] = block.inner
        arrays |= prefixed(f"factors/{k}", parts)
    return header, arrays


def unpack_model(header: Mapping[str, Any], arrays: Arrays, space: Discretisation) -> ReducedModel:
    """Return the model of ``pack_model``. Raises ValueError if its parts do not fit together."""
    blocks = []
    for k, modes in enumerate(header["modes"]):
        parts, laws = under(f"factors/{k}", arrays), [space.laws[mode] for mode in modes]
        cores = sequence("cores", parts)
        inner = FunctionalTT(TT(cores), laws) if cores else parts.get("rates")
        blocks.append(FactorBlock(tuple(modes), inner, parts.get("mixing")))
    terms = (arrays["matrices"], arrays["loads"], bool(header["is_symmetric"]))
    y, goals = np.zeros((1, len(space.laws))), tuple(map(tuple, header["goal_errors"]))
    count, size = sum(jax.eval_shape(b.__call__, y).shape[1] for b in blocks), terms[1].shape[-1]
    shapes = [arrays[name].shape for name in ("matrices", "loads", "functions", "outputs")]
    wanted = [(count, size, size), (count, size), (space.elements.size, 1 + size)]
    if shapes != [*wanted, (len(goals), count, 1 + size)]:
        raise ValueError("its reduced model does not belong to its mesh and parameters")
    return ReducedModel(
        equation=wrap(ReducedEquation(tuple(blocks), *terms)),
        readout=wrap(arrays["functions"]),
        is_goal=False,
        variables=Variables(space.laws, space.names),
        error=float(header["error"]),
        outputs=wrap(arrays["outputs"]),
        goal_errors=goals,
        elements=space.elements,
    )
