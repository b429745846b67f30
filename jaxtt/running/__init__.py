"""Calls of a function that is dear: on workers, with a progress bar, and never lost."""

from .journal import Journal
from .workers import Workers, carrying, progress_bar

__all__ = ["Journal", "Workers", "carrying", "progress_bar"]
