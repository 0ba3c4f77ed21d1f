"""Ways to split a step into kicks, which act at each node alone, and sweeps along the axes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray


class Splitting(NamedTuple):
    """Alternating kicks and sweeps, which begin and end with a kick.

    Every second sweep takes the axes in reverse order, so the step is symmetric in time even if the axes do
    not commute.

    Attributes:
        kicks, sweeps: The duration of each, as a share of the step.
        weight: The weight of this splitting's result in the scheme's ψ.
        gradient_term: The middle kick uses W − gradient_term · τ² a|∇W|² in place of W.
    """

    kicks: tuple[float, ...]
    sweeps: tuple[float, ...]
    weight: float = 1.0
    gradient_term: float = 0.0

    @property
    def times(self) -> Float[NDArray, " kicks"]:
        """The times of the kicks, as fractions of the step. Time passes only during the sweeps."""
        return np.append(0, np.cumsum(self.sweeps))


class Scheme(NamedTuple):
    """Splittings that are marched side by side, and the `order` of the weighted sum of their results."""

    splittings: tuple[Splitting, ...]
    order: int

    @property
    def fewest_halvings(self) -> int:
        """The halvings that give a map for a quarter of the shortest sweep, as the outflow needs."""
        return round(-np.log2(min(abs(share) for s in self.splittings for share in s.sweeps) / 4))


def _strang(count: int, weight: float = 1.0) -> Splitting:
    return Splitting((0.5 / count, *[1 / count] * (count - 1), 0.5 / count), (1 / count,) * count, weight)


def _blanes_moan() -> Splitting:
    """The method SRKN₆ᵇ of Blanes and Moan, J. Comput. Appl. Math. 142 (2002) 313."""
    kicks = 0.0829844064174052, 0.396309801498368, -0.0390563049223486
    sweeps: tuple[float, ...] = 0.245298957184271, 0.604872665711080
    sweeps += (0.5 - sum(sweeps),)
    return Splitting((*kicks, 1 - 2 * sum(kicks), *kicks[::-1]), sweeps + sweeps[::-1])


SCHEMES = {
    # For a W with jumps, where no scheme reaches a higher order.
    "Strang": Scheme((_strang(2),), 2),
    # Strang's scheme with two lengths of step, extrapolated. It suits any smooth problem.
    "Richardson": Scheme((_strang(2, -1 / 3), _strang(4, 4 / 3)), 4),
    # Chin's scheme 4A, for a linear equation with no source, and axes that commute.
    "Chin": Scheme((Splitting((1 / 6, 2 / 3, 1 / 6), (0.5, 0.5), gradient_term=1 / 24),), 4),
    # Some of its sweeps go back in time, which only axes of waves allow.
    "Blanes-Moan": Scheme((_blanes_moan(),), 4),
}
