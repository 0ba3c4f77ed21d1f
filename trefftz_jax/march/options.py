"""The options of `solve` that shape a march."""

from dataclasses import dataclass
from typing import Any

from ..linalg import Sharding


@dataclass(frozen=True)
class Options:
    """The options of `solve` that shape a march.

    Attributes:
        save: "all", "final", or how many times are asked for.
        brief: Whether the program is for a few calls on the present platform, so should compile soon.
        fewer: How many of the basis's top degrees to mask. A solve can so be checked by its own programs.
        settle: The relative error at which a slab's rounds stop, if not near round-off.
    """

    quadrature: Any = None
    save: str | int = "all"
    single: bool = False
    solver: str | None = None
    memory: float | None = None
    progress: bool = False
    spread: Sharding = Sharding()
    fewer: int = 0
    brief: bool = False
    settle: float | None = None
