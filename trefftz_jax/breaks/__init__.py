"""Nodes and slab edges that stay on the breaks of a problem's functions: their jumps, kinks and poles.

The values of `where(x < w, 6, 0)` at fixed points have no derivative with respect to w. The solution has one,
and gets it if a node lies on the jump and moves with w. Settings then also stay right for another w.

The `formulas` of a problem have switching functions, whose `crossings` are the breaks. Those that lie on
nodes are `anchors`, and `following` moves the nodes with them. The `guard` refuses a derivative that would
lack the term of some other break.
"""

from .anchors import Origin, remembering
from .following import Followed, follow_breaks
from .guard import guarded_integral

__all__ = ["Followed", "Origin", "follow_breaks", "guarded_integral", "remembering"]
