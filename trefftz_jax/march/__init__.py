"""Time: from a problem, a basis and a clock to a `Solution`.

`plan` makes the static choices, `setup` assembles and factors, `start` gives the first load, and `advance`
solves a chunk of slabs. On concrete values `loop` calls these from the host, so that their programs
outlive the problem. Under a transformation `scan` joins them in one `lax.scan`. `driver` picks between
the two.
"""

from .driver import march
from .plan import Options, Plan, make_plan

__all__ = ["Options", "Plan", "make_plan", "march"]
