"""The paraxial wave equation as a Schrödinger problem."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from .._tracing.arguments import number, numbers
from ..mesh import Mesh
from ..mesh.labels import cell_labels
from .boundary import Condition, Dirichlet
from .functions import Function
from .labels import Labels
from .problem import Problem


class _Contrast(eqx.Module):
    """V = k (n₀² − n²) / 2n₀, of an index n or, when called, of the function `index`."""

    k: Any
    reference: Any
    index: Any = None

    def of(self, n: Any) -> Any:
        return self.k * (self.reference**2 - n**2) / (2 * self.reference)

    def __call__(self, *x: Any) -> Any:
        return self.of(self.index(*x))


def paraxial(
    mesh: Mesh,
    initial: Any,
    wavelength: Any,
    index: Any,
    reference_index: Any,
    boundary: Condition | Mapping[str, Condition] = Dirichlet(),  # noqa: B008 (immutable)
    *,
    labels: Mapping[str, str] | None = None,
) -> Problem:
    """The envelope u of a beam u·exp(i k n₀ z), as a `Problem` whose time is the distance z.

    It solves 2i k n₀ u_z + Δu + k² (n² − n₀²) u = 0, with k = 2π / `wavelength` in vacuum and n₀ the
    `reference_index`. `index` takes the forms of a potential, so it may be `n(x, …, z)`. It is n₀ where a
    dict leaves it out, and a positive imaginary part absorbs. All lengths share one unit. A mode of energy
    E has the propagation constant k n₀ − E. `labels` are those of a `Problem`; the time's is "z".
    """
    k = 2 * np.pi / number(wavelength, "wavelength", positive=True)
    reference = number(reference_index, "reference_index", positive=True)
    contrast = _Contrast(k, reference)

    def converted(n: Any, name: str) -> Any:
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
