"""ψ with several components: their names, and the lists and matrices in which the terms are given.

A problem holds such a term as a tuple over the components, or as a tuple of such rows. Each *entry* has one
of the forms of a scalar problem's term, or is None if it is absent. The term of a scalar problem counts as a
single entry.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Complex, Inexact

from .._tracing import AnyArray, concrete, is_traced, namespace
from .._tracing.arguments import count, numbers
from .aliases import Coefficient

Names = tuple[str, ...]
Check = Callable[[object, str], Coefficient]
"""A function that checks one entry, given its name for errors, and returns it as a problem holds it."""

_MOST_COMPONENTS = 64
# A matrix counts as Hermitian if it differs from its adjoint by at most this fraction of its largest entry.
_ROUND_OFF = 1e-12


def entries(term: object) -> dict[tuple[int, ...], Coefficient]:
    """The entries of a term that are not None, by their indices."""
    if not isinstance(term, tuple):
        return {} if term is None else {(): term}
    return {(j, *index): entry for j, row in enumerate(term) for index, entry in entries(row).items()}


def entry_name(term: str, index: tuple[int, ...]) -> str:
    """The name of an entry in messages, such as "potential[0][1]"."""
    return term + "".join(f"[{j}]" for j in index)


def mapped(function: Callable[..., Coefficient], term: Coefficient, *others: Coefficient) -> Coefficient:
    """Apply a function to each entry of a term that is not None, with the matching entries of `others`."""
    if isinstance(term, tuple):
        return tuple(mapped(function, *own) for own in zip(term, *others))
    return None if term is None else function(term, *others)


def entry_of(term: Coefficient, j: int) -> Coefficient:
    """The entry of component j: that of a vector, the diagonal one of a matrix, or a scalar itself."""
    return entry_of(term[j], j) if isinstance(term, tuple) else term


def as_matrix(
    values: Mapping[tuple[int, ...], Inexact[AnyArray, "*#batch"]], components: int
) -> Inexact[AnyArray, "components components *batch"]:
    """Stack a matrix's entries into one array. Absent entries are zero."""
    xp = namespace(list(values.values()))
    full = [values.get(index, np.zeros(())) for index in np.ndindex(components, components)]
    stacked = xp.stack(xp.broadcast_arrays(*full))
    return stacked.reshape(components, components, *stacked.shape[1:])


def is_zero(value: Any) -> bool:
    """Whether a term or an entry is None or the number 0. A traced value never counts as zero."""
    if isinstance(value, list | tuple | Mapping) or callable(value):
        return False
    return value is None or (not is_traced(value) and np.ndim(value) == 0 and value == 0)


def checked_names(given: object) -> Names | None:
    """The names from the argument `components`. If it is a number, they are "0", "1" and so on."""
    if given is None:
        return None
    if not isinstance(given, list | tuple | str):
        return tuple(map(str, range(count(given, "components", most=_MOST_COMPONENTS))))
    are_names = not isinstance(given, str) and all(isinstance(name, str) for name in given)
    if not are_names or not 0 < len(set(given)) == len(given) <= _MOST_COMPONENTS:
        raise ValueError(
            f'components must be their number, or up to {_MOST_COMPONENTS} different names such as ("up", '
            f'"down"); not {given!r:.60}.'
        )
    return tuple(given)


def index_of(component: object, names: Names | None) -> int:
    """The index of a component that is given by its name or its number."""
    if names is None:
        raise TypeError("This has no components to choose from. Build the Problem with `components`.")
    if isinstance(component, str):
        if component not in names:
            raise KeyError(f"There is no component {component!r}. They are {', '.join(map(repr, names))}.")
        return names.index(component)
    if not isinstance(component, int | np.integer):
        raise TypeError(f"A component is chosen by its name or its number, not by {component!r:.40}.")
    if not -len(names) <= component < len(names):
        raise IndexError(f"There is no component {component}, as there are only {len(names)}.")
    return int(component) % len(names)


class ListReader:
    """Reads arguments that may be given as a list or a matrix over the components.

    It needs the number of `cells` too, to tell an array by cell from an array by component.
    """

    def __init__(self, components: int, cells: int) -> None:
        self.components = components
        self.cells = cells

    def split(self, given: Any, name: str) -> list | None:
        """A list of what is given for each component, or None if one value applies to all."""
        n = self.components
        if isinstance(given, Mapping):
            by_name = {key: self.split(item, f"{name}[{key!r}]") for key, item in given.items()}
            if not any(by_name.values()):
                return None
            return [{key: own[j] if own else given[key] for key, own in by_name.items()} for j in range(n)]
        if not isinstance(given, list | tuple):
            shape = getattr(given, "shape", ())
            if shape == (n,) == (self.cells,) and n > 1:
                raise ValueError(
                    f"{name} is an array of {n} values, which may be for the {n} components or for the {n} "
                    "cells. Give a list with an entry for each component."
                )
            if not shape or shape[0] != n or shape == (self.cells,):
                return None
        if len(given) != n:
            raise ValueError(
                f"{name} is a list of {len(given)}, but there are {n} components. Give an entry for each, or "
                "one for all. Values by cell go into an array."
            )
        return list(given)

    def vector(self, given: Any, name: str, check: Check) -> tuple:
        """A tuple with the checked entry of each component."""
        each = self.split(given, name)
        if each is None:
            return (check(given, name),) * self.components
        return tuple(check(entry, f"{name}[{j}]") for j, entry in enumerate(each))

    def matrix(self, given: Any, name: str, check: Check) -> tuple[tuple, ...]:
        """The checked rows of a matrix that is given by its rows or its diagonal.

        Zeros off the diagonal become None.
        """
        n = self.components
        rows = self._rows(given, name)
        if rows is None:
            diagonal = self.vector(given, name, check)
            return tuple(tuple(diagonal[j] if j == k else None for k in range(n)) for j in range(n))
        return tuple(
            tuple(
                None
                if j != k and is_zero(entry)
                else check(0.0 if entry is None else entry, f"{name}[{j}][{k}]")
                for k, entry in enumerate(row)
            )
            for j, row in enumerate(rows)
        )

    def _rows(self, given: Any, name: str) -> list[list] | None:
        """The entries of a matrix, or None if only a diagonal is given."""
        n = self.components
        if isinstance(given, Mapping):
            by_name = {key: self._rows(item, f"{name}[{key!r}]") for key, item in given.items()}
            if not any(by_name.values()):
                return None
            full = {
                key: own or self.matrix(given[key], f"{name}[{key!r}]", lambda entry, _: entry)
                for key, own in by_name.items()
            }
            return [
                [{key: own[j][k] for key, own in full.items() if own[j][k] is not None} for k in range(n)]
                for j in range(n)
            ]
        if getattr(given, "shape", None) == (n, n):
            return [list(row) for row in given]
        rows = [self.split(row, f"{name}[{j}]") for j, row in enumerate(self.split(given, name) or [])]
        if not any(rows):
            return None
        if None in rows:
            raise ValueError(
                f"{name}[{rows.index(None)}] is a single entry, but {name} has rows besides. Give a list of "
                f"{n} entries for the diagonal, or {n} lists of {n} for the whole matrix."
            )
        return [row for row in rows if row is not None]


def checked_spin_orbit(
    given: Any, names: Names | None, dim: int
) -> tuple[Complex[AnyArray, "n n"] | None, ...] | None:
    """Check `spin_orbit`, and return a Hermitian matrix for each axis, or None for an axis without one."""
    if is_zero(given):
        return None
    if names is None:
        raise ValueError("spin_orbit couples components. Give the Problem `components` too.")
    n = len(names)
    is_listed = isinstance(given, list | tuple) or np.ndim(given) > 0
    if is_listed and dim == 1 < n == len(given):
        given = [given]
    if not is_listed or len(given) != dim:
        raise ValueError(f"spin_orbit must be a list of {dim} matrices, one for each axis of the mesh.")

    def checked(entry: object, name: str) -> Complex[AnyArray, "n n"]:
        matrix = numbers(entry, name)
        if matrix.shape != (n, n):
            raise ValueError(f"{name} has shape {matrix.shape}, but {n} components need ({n}, {n}).")
        known = concrete(matrix)
        if known is not None and abs(known - known.conj().mT).max() > _ROUND_OFF * abs(known).max():
            raise ValueError(f"{name} is not Hermitian. It must equal its own conjugate transpose.")
        return namespace(matrix).asarray(matrix, complex)

    matrices = tuple(
        None if is_zero(own) else checked(own, f"spin_orbit[{k}]") for k, own in enumerate(given)
    )
    return matrices if entries(matrices) else None
