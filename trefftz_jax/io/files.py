"""`save` and `load`. The format is described in docs/format.md."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._tracing import is_traced
from ..basis import Basis
from ..grid import Grid
from ..solution import Solution
from ..stationary import State
from ..tune import Tuned
from . import archive
from .archive import CannotLoad, Record, array, optional
from .atomic import replacing
from .bases import decode_basis, encode_basis
from .problems import decode_flux, encode_flux
from .settings import decode_settings, decode_steps, encode_settings, encode_steps
from .solutions import decode_solution, encode_solution
from .states import decode_state, encode_state


def save(thing: Solution | State | Basis | Grid | Tuned, path: str | os.PathLike) -> None:
    """Write a solution, a state, a basis or the result of `tune` to exactly `path`, for `load` to read.

    An old file stays whole if this fails. Functions are not saved: a potential is kept as its samples,
    and of initial and boundary data only the fact that they were functions.
    """
    check_concrete(thing)
    if isinstance(thing, Solution):
        record = {"content": "solution", **encode_solution(thing)}
    elif isinstance(thing, State):
        record = {"content": "state", **encode_state(thing)}
    elif isinstance(thing, Basis | Grid):
        record = {"content": "basis", "basis": encode_basis(thing)}
    elif isinstance(thing, Tuned):
        record = {"content": "tuned", **_encode_tuned(thing)}
    else:
        raise TypeError(
            f"save takes a Solution, a State, a Basis or the result of tune, not {type(thing).__name__}."
        )
    with replacing(path) as file:
        archive.write(record, file)


def load(path: str | os.PathLike, *, basis: Basis | Sequence[Basis] | None = None) -> Any:
    """The solution, state, basis or result of `tune` that was saved to `path`. No code is run from the file.

    Args:
        path: The file, from this or any earlier release.
        basis: If the file uses a `Basis` subclass of your own, an instance of it; or a list of several.
            The result has a copy with the saved parameters.

    Raises:
        ValueError: If the file is foreign, damaged or of a newer format, or needs `basis`.
        RuntimeError: If it holds a solution in double precision, and JAX's 64-bit mode is off.
    """
    supplied: list = [] if basis is None else list(basis) if isinstance(basis, list | tuple) else [basis]
    if not all(isinstance(item, Basis) for item in supplied):
        raise TypeError(f"basis must be an instance of your Basis, or a list of such, not {basis!r:.60}.")
    path = os.fsdecode(path)
    with archive.reading(path) as record:
        if jax.dtypes.canonicalize_dtype(float) == np.float64 or not _needs_64_bits(record):
            return _decode(record, supplied)
    raise RuntimeError(
        f"{path!r} was computed in JAX's 64-bit mode, which is off. "
        'Put jax.config.update("jax_enable_x64", True) at the top of your program.'
    )


def check_concrete(thing: object) -> None:
    """Raise unless `thing` is one result, with known values."""
    if is_traced(thing):
        raise TypeError("Traced values cannot be written to a file. Return them from jit or grad first.")
    if isinstance(thing, Solution) and np.ndim(thing.runs[-1].tally.peak):
        raise ValueError(
            "This is a batch of solutions, and a file holds one. Pick it: jax.tree.map(lambda a: a[i], sol)."
        )
    if isinstance(thing, State) and np.ndim(thing.middle) > 2:
        raise ValueError(
            "This is a batch of states, and a file holds one. Pick it: jax.tree.map(lambda a: a[i], state)."
        )


def _needs_64_bits(record: Record) -> bool:
    # The transforms amplify round-off, so rounding them would ruin ψ even if it was marched in complex64.
    arrays = (
        run["end"] if "grid" in run else run["space"]["transforms"][0] for run in record.get("runs", ())
    )
    return any(values.dtype == np.complex128 for values in arrays)


def _decode(record: Record, supplied: Sequence[Basis]) -> Solution | State | Basis | Grid | Tuned:
    match record["content"]:
        case "solution":
            return decode_solution(record, supplied)
        case "state":
            return decode_state(record)
        case "basis":
            return decode_basis(record["basis"], supplied)
        case "tuned":
            return _decode_tuned(record, supplied)
    raise CannotLoad(f"it has the unknown content {record['content']!r:.40}. Upgrade trefftz-jax.")


def _encode_tuned(tuned: Tuned) -> Record:
    record = {
        "basis": encode_basis(tuned.basis),
        "flux": optional(encode_flux, tuned.flux),
        "history": tuned.history,
        "slabs": tuned.slabs,
        "path": [encode_basis(basis) for basis in tuned.path],
    }
    if tuned.estimate is not None:
        record["estimate"] = np.asarray(tuned.estimate, float)
    if "subdivision" in tuned.settings:
        return record | {"settings": encode_settings(tuned.settings)}
    if "steps" in tuned.settings:
        record["steps"] = encode_steps(tuned.settings["steps"])
    return record


def _decode_tuned(record: Record, supplied: Sequence[Basis]) -> Tuned:
    path = tuple(decode_basis(basis, supplied) for basis in record["path"])
    history, slabs = array(record["history"], "f", len(path)), array(record["slabs"], "i", len(path))
    basis, flux = decode_basis(record["basis"], supplied), optional(decode_flux, record["flux"])
    estimate = float(array(record["estimate"], "f")) if "estimate" in record else None
    others = {"steps": decode_steps(record["steps"])} if "steps" in record else {}
    if "settings" in record:
        others = decode_settings(record["settings"])
    return Tuned(basis, flux, history.copy(), slabs.copy(), path, estimate, others)
