"""Settings for solves that will be repeated.

`cheapest` finds them from a tolerance: `reading` gives the data's `spectrum`, a `design` comes from the
`waves` or the `coarser` family by their `cost`, `polish` descends, and `judge` checks. `given` tunes the
`parameters` of a user's basis. Both minimise a `loss` by `descent`.
"""

from .front import tune
from .result import Tuned

__all__ = ["Tuned", "tune"]
