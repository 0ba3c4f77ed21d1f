"""What the driver needs of a way to advance ψ from slab to slab."""

from typing import Any, NamedTuple, Protocol

from .._tracing import AnyArray
from ..mesh.clock import Clock
from ..solution import Run
from .options import Options

MarchState = Any
"""A stepper's own pytree, which passes from one chunk of slabs to the next."""


class Slabs(NamedTuple):
    """A chunk of slabs, with a row for each; or one of those rows.

    Attributes:
        coefficients: What a `Run` keeps of the slab.
        outflow: Through each named boundary, from t0 up to the slab's end.
        ends: ψ at the slab's end, if that is to be recorded and the coefficients do not give it at once.
    """

    coefficients: AnyArray
    outflow: AnyArray
    ends: AnyArray | None = None


class Stepper(Protocol):
    """A march that is ready to start. There are these kinds:

    - `TrefftzStepper` solves one coupled system for each slab. This is the paper's method.
    - `IteratedStepper` repeats such a solve, for V(x, t), A(x, t), a source or a nonlinearity.
    - `CoupledStepper` repeats one such solve for each component.
    - `GridStepper` sweeps along the axes of a box.

    Attributes:
        chunk: How many slabs one call of `advance` takes.
    """

    clock: Clock
    options: Options
    chunk: int

    def first(self, earlier: Run | None) -> MarchState:
        """The state below the first slab: the problem's initial function, or the end of an `earlier` run."""

    def to_keep(self, asked: AnyArray | None) -> AnyArray | None:
        """The slabs whose coefficients `run` needs, if the user has `asked` for some. None stands for all."""

    def advance(
        self, state: MarchState, slabs: AnyArray, length: AnyArray, count: AnyArray
    ) -> tuple[MarchState, Slabs]:
        """Through the first `count` of a chunk of `slabs`, which all have the length with that number."""

    def stored(self, coefficients: AnyArray) -> AnyArray:
        """Rows of coefficients as they are kept: without padding on the host, and split over any devices."""

    def returned(self, coefficients: AnyArray) -> AnyArray:
        """All rows that were kept, as they leave the march: in equal shares on the devices, or whole."""

    def empty_rows(self, state: MarchState, count: int) -> AnyArray:
        """Zeros in the place of so many rows of `stored` coefficients."""

    def run(
        self, state: MarchState, kept: AnyArray, asked: AnyArray | None, small: AnyArray | None
    ) -> tuple[Run, dict[str, AnyArray]]:
        """The result, from the last state and the rows that were `kept`; and the flags that the march raised.

        Cells that are marked as `small` are charged with the whole loss on their faces.
        """

    def template(self) -> Run:
        """A run with no coefficients, which its `of_slab` fills for the user's `record` function."""
