"""The protocol `Stepper`, which is all that the driver, the loop and the scan know of a method."""

from typing import NamedTuple, Protocol, TypeAlias

from jaxtyping import Complex, Float, Int, PyTree

from .._aliases import CellMask, Flag
from .._tracing import AnyArray
from ..mesh.clock import Clock
from ..solution import Run
from .options import Options

MarchState: TypeAlias = PyTree
"""What a stepper passes from one chunk of slabs to the next. Only that stepper looks inside it."""

Flags = dict[str, Flag]
"""Some of the flags of a `Status`, by name."""

SlabNumbers = Int[AnyArray, " slabs"]

SlabCount = Int[AnyArray, ""]

LengthClass = Int[AnyArray, ""]
"""The index of one of the distinct slab lengths in `clock.durations`."""

Rows = Complex[AnyArray, "slabs ..."]
"""Coefficients with one row for each slab. The stepper decides what a row holds."""


class Slabs(NamedTuple):
    """The results for a chunk of slabs, with one row for each slab.

    Attributes:
        coefficients: What a `Run` keeps of each slab.
        outflow: The probability that has left through each named boundary, from t0 to the end of the slab.
        ends: ψ at the end of each slab. It is given only if `record` needs it and it cannot be read from the
            coefficients.
    """

    coefficients: Rows
    outflow: Float[AnyArray, "slabs *components names"]
    ends: Complex[AnyArray, "slabs ..."] | None = None


class Stepper(Protocol):
    """A method that advances ψ in time, set up for one problem.

    It works on chunks. A chunk is a group of consecutive slabs of equal length. There are four steppers:

    - `TrefftzStepper` solves one linear system over all cells for each slab. This is the paper's method.
    - `IteratedStepper` repeats that solve within each slab, for V(x, t), A(x, t), a source or a nonlinearity.
    - `CoupledStepper` has an `IteratedStepper` for each component, and iterates them together.
    - `GridStepper` uses a splitting method along the axes of a box.

    Attributes:
        chunk: The number of slabs in one call of `advance`.
    """

    clock: Clock
    options: Options
    chunk: int

    def initial_state(self, earlier: Run | None) -> MarchState:
        """The state at t0, from the problem's initial function or from the end of an `earlier` run."""

    def slabs_to_keep(self, asked: SlabNumbers | None) -> SlabNumbers | None:
        """The slabs whose rows `finish` needs, given those that the user `asked` for. None means all."""

    def advance(
        self, state: MarchState, slabs: SlabNumbers, length_class: LengthClass, count: SlabCount
    ) -> tuple[MarchState, Slabs]:
        """Advance through the first `count` of these `slabs`. The others only pad the chunk to its size."""

    def stored(self, coefficients: Rows) -> Rows:
        """Rows as they are held during the march: without padding on the host, or split among devices."""

    def returned(self, coefficients: Rows) -> Rows:
        """The kept rows as they leave the march: in equal shares on the devices, or whole on each."""

    def empty_rows(self, state: MarchState, count: int) -> Rows:
        """An array of zeros with the layout of `count` `stored` rows."""

    def finish(
        self, state: MarchState, kept: Rows, asked: SlabNumbers | None, small: CellMask | None
    ) -> tuple[Run, Flags]:
        """Build the run from the last state and the `kept` rows, and give the flags that the march raised.

        The loss on a face is shared by its two cells, but a cell that is marked as `small` takes all of it.
        """

    def template(self) -> Run:
        """A run without coefficients. `record` fills it in with `Run.of_slab`, one slab at a time."""
