"""Opening saved trains, operators and functions."""

from ..backend import MAX_BYTES, PathLike, read_archive, sequence
from ..trains import TT, TTOperator
from .functional import FunctionalTT
from .variables import Variables


def load(path: PathLike, *, max_bytes: int = MAX_BYTES) -> TT | TTOperator | FunctionalTT:
    """Open a file from the ``save`` method of a train, an operator or a function. It runs no code.

    Raises:
        ValueError: if the file is damaged, is from a newer jaxtt, or unpacks to more than
            ``max_bytes``.
    """
    with read_archive(path, ["train", "operator", "function"], max_bytes) as (header, arrays):
        cores = sequence("cores", arrays)
        if header["kind"] == "function":
            return FunctionalTT(TT(cores), Variables.restored(header), error=header.get("error"))
        return TT(cores) if header["kind"] == "train" else TTOperator(cores)
