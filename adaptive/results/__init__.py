"""What a run returns, its files and its report."""

from .goal_tables import summaries, write_goals
from .history import Step
from .result import Result, load
from .storage import pack_result, pack_space, unpack_result, unpack_space

__all__ = [
    "Result", "Step", "load", "pack_result", "pack_space", "summaries", "unpack_result",
    "unpack_space", "write_goals",
]  # fmt: skip
