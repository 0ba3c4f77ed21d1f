"""One slab's matrix: the integrands of `form`, integrated over the samples of the basis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Shaped

from .._aliases import Scalar
from .._tracing import AnyArray, Held, program
from ..basis.protocol import Prepared
from . import form
from .inputs import Inputs
from .sharing import Layout
from .sharing.samples import BOTTOM, TOP, Samples
from .slab import Slab


class Assembled(NamedTuple):
    """All that slabs of one length share.

    Attributes:
        blocks: The distinct blocks of the matrix, for `Sharing.pattern`.
        slab: The samples from which loads are made and solutions are measured.
        prepared, transforms: What a `Space` needs to evaluate the functions.
    """

    blocks: Complex[Array, "ids n n"]
    slab: Slab
    prepared: Prepared
    transforms: tuple[Complex[Array, "kinds n n"], ...]


@program("time_points", "single", "raw", "by_mode")
def assemble(
    layout: Layout,
    basis: Held,
    inputs: Inputs,
    duration: Scalar,
    *,
    time_points: int,
    single: bool = False,
    raw: bool = False,
    by_mode: bool = False,
) -> Assembled:
    """The matrix and the samples for slabs of one `duration`.

    Args:
        time_points: The number of Gauss points in time.
        single: Round the results that the march needs to 32 bits.
        raw: Skip the orthonormalisation.
        by_mode: Lay the blocks out for the solver `DecoupledModes`.
    """
    samples = Samples(layout, basis.value, inputs, duration, time_points, raw)

    # The shortfall of the orthonormalisation replaces the norm that dependent functions lack. So it is added
    # where the norm at the slab's bottom is.
    diagonal = form.upwind(samples.on_cells(BOTTOM, BOTTOM) + samples.ridge())
    if (defects := samples.defects()) is not None:
        diagonal += defects
    diagonal = diagonal.pick(layout.diagonal)
    neighbours = []
    for group, terms, phases in zip(layout.groups, inputs.terms, inputs.phases):
        own = [form.own_matrix(term) for term in terms]
        neighbour = form.neighbour_matrices(terms[0], phases) if group.faces[0].interior else None
        on_own, across = samples.on_faces(group, layout.diagonal, own, neighbour)
        diagonal += on_own
        neighbours += [] if across is None else [across]
    blocks = jnp.concatenate(
        [part.mode_blocks() if by_mode else part.dense() for part in (diagonal, *neighbours)]
    )

    slab = Slab.of(layout, samples, coupling=form.upwind(samples.on_cells(BOTTOM, TOP)))
    if single:
        blocks, slab = jax.tree.map(in_32_bits, (blocks, slab))
    return Assembled(blocks, slab, samples.prepared, tuple(samples.transforms))


def in_32_bits(array: Shaped[AnyArray, "*shape"]) -> Shaped[AnyArray, "*shape"]:
    """A real or complex array in single precision. Other arrays are returned as they are."""
    narrow = {"c": jnp.complex64, "f": jnp.float32}.get(array.dtype.kind)
    return array if narrow is None else array.astype(narrow)
