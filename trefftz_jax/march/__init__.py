"""Time: from a problem, a basis or a grid, and a clock to a `Solution`.

The `driver` makes a `plan` of the static choices, and from it a `stepper`, which advances ψ by a chunk of
slabs at a time. On concrete values `loop` calls the stepper from the host, so that its programs outlive the
problem. Under a transformation `scan` joins the chunks in one `lax.scan`.
"""

from .driver import march
from .options import Options
from .plan import Plan, make_plan

__all__ = ["Options", "Plan", "make_plan", "march"]
