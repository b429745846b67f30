"""Opening saved trains, operators and functions."""

from . import _archive
from ._functional import FunctionalTT
from ._operator import TTOperator
from ._train import TT


def load(
    path: _archive.PathLike, *, max_bytes: int = _archive.MAX_BYTES
) -> TT | TTOperator | FunctionalTT:
    """Open a file from the ``save`` method of a train, an operator or a function. It runs no code.

    Raises:
        ValueError: if the file is damaged, is from a newer jaxtt, or unpacks to more than
            ``max_bytes``.
    """
    with _archive.reading(path, ["train", "operator", "function"], max_bytes) as (header, arrays):
        cores = _archive.sequence("cores", arrays)
        if header["kind"] == "function":
            return FunctionalTT(TT(cores), _archive.restore_bases(header["bases"]))
        return TT(cores) if header["kind"] == "train" else TTOperator(cores)
