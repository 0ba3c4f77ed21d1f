"""The jumps that a feeding lead prescribes on the open sides.

The domain holds the whole wave, and the cells behind its open sides hold only the scattered wave. So the
exact solution jumps there, and that jump is data for the form.
"""

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace, take
from .domain import Domain

# The state is sampled just inside the domain: each point moves this share of the way to its cell's centre.
_WITHIN = 1e-12


def steady_jumps(
    domain: Domain,
    faces: Int[NDArray, "*faces"],
    sides: Int[NDArray, "*faces"],
    offsets: Float[AnyArray, "*faces q d"],
) -> Complex[AnyArray, "*faces 2 q"]:
    """[u] and [q] of the exact solution, without the feed's phase. They are 0 off the open sides.

    The `faces` are seen from the cells on their `sides`, whose centres the `offsets` are measured from.
    """
    assert domain.problem.feed is not None
    pairs = domain.topology.face_cells[faces.ravel()]
    is_physical = domain.physical[pairs]
    chosen = np.flatnonzero((pairs[:, 1] >= 0) & (is_physical[:, 0] != is_physical[:, 1]))
    side, pairs, is_physical = sides.ravel()[chosen], pairs[chosen], is_physical[chosen]
    own, inner = pairs[np.arange(len(side)), side], pairs[is_physical]
    points = domain.place(own, take(offsets.reshape(-1, *offsets.shape[-2:]), chosen))
    points = points + _WITHIN * (take(domain.centres, inner)[:, None] - points)
    values = domain.problem.feed.state.with_flux(points)
    normals = domain.side_rule(faces.ravel()[chosen], side, (1,) * (domain.dim - 1))[2]
    xp = namespace(values, normals)
    jumps = xp.stack([values[..., 0], (values[..., 1:] * normals).sum(-1)], 1)
    jumps = jumps * np.where(own == inner, 1, -1)[:, None, None]
    place = np.full(faces.size, len(chosen))
    place[chosen] = np.arange(len(chosen))
    return take(xp.concatenate([jumps, 0 * jumps[:1]]), place.reshape(faces.shape))
