"""The paraxial wave equation as a Schrödinger problem."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._aliases import Scalar, Values
from .._tracing import AnyArray
from .._tracing.arguments import number, numbers
from ..mesh import Mesh
from ..mesh.labels import cell_labels
from .aliases import Coefficient, Coordinate, GivenCoefficient
from .boundary import Condition, Dirichlet
from .functions import Function
from .labels import Labels
from .problem import GivenInitial, Problem


class _Contrast(eqx.Module):
    """The potential V = k (n₀² − n²) / 2n₀ of a refractive index n.

    `of` converts values of n. Calling the object converts the function `index`.
    """

    k: Float[AnyArray, ""]
    reference: Float[AnyArray, ""]
    index: Function | None = None

    def of(self, n: Values) -> Values:
        return self.k * (self.reference**2 - n**2) / (2 * self.reference)

    def __call__(self, *x: Coordinate) -> Values:
        assert self.index is not None
        return self.of(self.index(*x))


def paraxial(
    mesh: Mesh,
    initial: GivenInitial,
    wavelength: float | Scalar,
    index: GivenCoefficient,
    reference_index: float | Scalar,
    boundary: Condition | Mapping[str, Condition] = Dirichlet(),  # noqa: B008 (immutable)
    *,
    labels: Mapping[str, str] | None = None,
) -> Problem:
    """The `Problem` for the envelope u of a light beam u·exp(i k n₀ z). Its time is the distance z.

    The equation is 2i k n₀ u_z + Δu + k² (n² − n₀²) u = 0, with k = 2π / `wavelength`. All lengths must be in
    the same unit. A mode with the energy E has the propagation constant k n₀ − E.

    Args:
        mesh: The cross-section.
        initial: u at the start, in any form that `Problem` takes.
        wavelength: The wavelength in vacuum.
        index: The refractive index n, in any of the forms of a potential, so it may be a function
            `n(x, …, z)`. Regions that a dict leaves out have n₀. A positive imaginary part absorbs.
        reference_index: n₀.
        boundary: As for `Problem`.
        labels: As for `Problem`, except that the key for the direction of the beam is "z".
    """
    k = 2 * np.pi / number(wavelength, "wavelength", positive=True)
    reference = number(reference_index, "reference_index", positive=True)
    contrast = _Contrast(k, reference)

    def converted(n: object, name: str) -> Coefficient:
        if not callable(n):
            return contrast.of(number(n, name))
        function = Function.perhaps_of_time(n, mesh.dim, name)
        return Function(_Contrast(k, reference, function), function.arguments, "potential")

    if callable(index):
        potential = converted(index, "index")
    elif isinstance(index, Mapping):
        potential = {name: converted(n, f"index[{name!r}]") for name, n in index.items()}
    else:
        potential = contrast.of(numbers(index, "index"))
        cell_labels(potential, mesh.topology, "index")
    named = dict(Labels(labels))
    if mesh.dim < 3:
        named["t"] = named.pop("z", named.get("t", "z"))
    return Problem(mesh, initial, potential, boundary, mass=k * reference, labels=named)
