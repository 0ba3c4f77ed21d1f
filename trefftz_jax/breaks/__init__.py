"""Keep mesh nodes and slab edges on the *breaks* of a problem's functions: their jumps, kinks and poles.

The values of `where(x < w, 6, 0)` at fixed points have no derivative with respect to w. The solution does
have one, and the discrete solution gets it if a node lies on the jump and moves with w. The settings of a
solve then also stay valid for another w.

`follow_breaks`, in `following`, takes these steps:

1. `formulas` collects the problem's functions that have switching functions (see `problem.switching`).
2. `crossings` finds the zeros of those along lines, and tells which are breaks.
3. `axes` lists the nodes that may move, and `anchors` pairs them with the breaks that lie on them.
4. `knots` computes how far each node must move to stay on its break.
5. `guard` refuses a derivative that would lack the contribution of a break that no node follows.
"""

from .anchors import Origin, with_origin
from .following import MovedDiscretisation, follow_breaks
from .guard import guarded_integral

__all__ = ["MovedDiscretisation", "Origin", "follow_breaks", "guarded_integral", "with_origin"]
