"""Time stepping: from a problem, a basis or a grid, and the slabs of a clock to a `Solution`.

Every solve, automatic or not, ends in calls of `driver.march`. One such call goes down these steps:

1. `selection` makes the plan, which holds all static choices. For cells that is done in `plan`, with
   `solvers`, `memory` and `cost`.
2. `selection` runs the `checks` of the data, and builds the stepper that suits the plan. `stepper` defines
   the protocol `Stepper`, which is all that the driver knows of it.
3. `loop` or `scan` calls the stepper for one chunk of slabs after another, and `record` calls the user's
   function on each slab. `loop` runs in Python, on concrete values. `scan` is a `lax.scan`, for use under
   JAX's transformations.
4. The stepper turns its last state into a `Run`, which the driver wraps in a `Solution`.

The steppers on cells are `trefftz_stepper` (the paper's method), `iterated_stepper` and `coupled_stepper`.
They build on `slab_stepper`, take their initial state from `start`, and split off the static part of V with
`reference`. Their result is checked by `cut_off`. `grid_stepper` connects the package `grid`.

`arguments`, `backward`, `rescaling` and `progress` serve `solve` before and around the march.
"""

from .driver import march
from .options import Options
from .plan import Plan, make_plan

__all__ = ["Options", "Plan", "make_plan", "march"]
