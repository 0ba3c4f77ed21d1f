"""Settings for solves that will be repeated.

`cheapest` finds them from a tolerance. `reading` gives the data's `spectrum`; a family (`waves`, `carried` or
`coarser`) proposes a `design` by its `cost`; and the `search` has `polish` descend and the `validator` check.

`given` tunes the `parameters` of a user's basis, from `guesses`, and `sharpen` adds the flux. Both jobs
minimise a `loss` by `descent`.
"""

from .entry import tune
from .result import Tuned

__all__ = ["Tuned", "tune"]
