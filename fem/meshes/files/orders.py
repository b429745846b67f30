"""How many nodes a cell of a higher order has."""

import math

from ..blocks import SHAPES


def complete_nodes(name: str, order: int) -> int:
    """With nodes on its faces and inside."""
    line = order + 1
    return {
        "vertex": 1,
        "line": line,
        "triangle": math.comb(order + 2, 2),
        "quad": line**2,
        "tetra": math.comb(order + 3, 3),
        "pyramid": line * (line + 1) * (2 * line + 1) // 6,
        "wedge": line * math.comb(order + 2, 2),
        "hexahedron": line**3,
    }[name]


def edge_nodes(name: str, order: int) -> int:
    """With nodes on its edges only."""
    return SHAPES[name].corners + (order - 1) * len(SHAPES[name].edges)


def order_of(name: str, nodes: int) -> int:
    complete = [order for order in range(1, 11) if complete_nodes(name, order) == nodes]
    return (
        complete[0] if complete else 1 + (nodes - SHAPES[name].corners) // len(SHAPES[name].edges)
    )
