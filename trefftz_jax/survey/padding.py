"""Cells for the padding behind an open side: edges on V's breaks, and widths that suit the waves there."""

import numpy as np

from ..dg.padding import Padding, levelled
from .aliases import Distances, LineValues
from .exterior import ExteriorSampler
from .line import pieces_of

# V is scanned for its breaks at the first number of points, and for the local wavenumber at the second.
_SCAN = 2**14
_PROBES = 512
# The limit on the cells in 1D, 2D and 3D. If the waves need more, the cells are wider, and the residual shows
# it.
_MOST_CELLS = 2000, 40, 12


def padding_behind(
    behind: ExteriorSampler,
    followed: tuple[str, ...],
    reach: float,
    taper: float,
    wavenumber: float,
    width: float,
    negligible: float,
) -> Padding:
    """The padding in which the terms `followed` go on up to the `reach`, and then level off over the `taper`.

    Args:
        wavenumber: The wavenumber of the shortest waves at the side.
        width: The width of a cell that resolves these waves.
        negligible: A change of V/ħ that is too small to matter.
    """
    depth = reach + taper
    edges = np.array([0.0, depth])
    distances = depth * (np.arange(_PROBES) + 0.5) / _PROBES
    wavenumbers = np.full(_PROBES, wavenumber)
    most = _MOST_CELLS[behind.topology.dim - 1]
    if "potential" in followed:

        def potential(distances: Distances) -> LineValues:
            return np.nan_to_num(behind.on_lines(levelled(distances, reach, taper)[0]))

        values = potential(distances).real
        rises = (values - values[:, :1]).min(0)
        wavenumbers = np.maximum(np.sqrt(abs(wavenumber**2 - rises / behind.a)), wavenumber)
        mixture = np.random.default_rng(0).uniform(0.5, 1.5, len(values)) / len(values)
        cells = np.array([[0, reach], [reach, depth]])[[reach > 0, taper > 0]]
        found = pieces_of(lambda x: mixture @ potential(x), cells, np.zeros(0), negligible * depth, _SCAN)
        if len(found.highs) <= most // 2:
            edges = np.append(0, found.highs)

    # The cells up to each probe, if each holds as many wavelengths as one at the side does.
    passed = np.append(0, np.cumsum(wavenumbers)) * depth / (_PROBES * wavenumber * width)
    passed *= min(1.0, (most - len(edges)) / passed[-1])
    probes = np.linspace(0, depth, _PROBES + 1)
    ends = np.interp(edges, probes, passed)
    counts = np.ceil(np.diff(ends) - 1e-6).clip(1).astype(int)
    firsts = np.append(0, np.cumsum(counts))
    cuts = np.interp(np.interp(np.arange(firsts[-1] + 1), firsts, ends), passed, probes)
    cuts[firsts] = edges
    return Padding(tuple(np.diff(cuts).tolist()), followed, float(reach))
