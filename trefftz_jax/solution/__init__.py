"""What a solve kept, and what can be measured of it."""

from .run import Run, Tally
from .solution import Solution
from .status import Status

__all__ = ["Run", "Solution", "Status", "Tally"]
