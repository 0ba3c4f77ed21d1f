"""The options of `solve` that affect a march."""

from dataclasses import dataclass

from ..linalg import Sharding


@dataclass(frozen=True)
class Options:
    """The static options of one march. They are hashable, and are part of the key of its compiled program.

    Attributes:
        quadrature, solver, memory, progress: As in `solve`.
        save: "all", "final", or the number of times at which ψ is to be kept.
        single: Whether to march in complex64.
        sharding: The devices among which the work is divided.
        fewer: How many of the basis's highest degrees to mask. A solve of lower degree then reuses the
            compiled programs of the full one, which makes it a cheap check of that one.
        brief: Whether the program will be called only a few times, and only on the present platform. A short
            compilation then matters more than a fast run.
        settle: The relative error at which the iteration of a slab stops. None means close to round-off.
    """

    quadrature: int | tuple | None = None
    save: str | int = "all"
    single: bool = False
    solver: str | None = None
    memory: float | None = None
    progress: bool = False
    sharding: Sharding = Sharding()
    fewer: int = 0
    brief: bool = False
    settle: float | None = None
