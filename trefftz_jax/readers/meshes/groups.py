"""Choosing which of a file's sets and arrays give its regions and boundaries."""

from collections import defaultdict

import numpy as np
from jaxtyping import Bool
from numpy.typing import NDArray

from .contents import Contents, ElementValues, GroupMembers, Groups

# The cell arrays in which mesh generators keep their groups, each with its number for "no group".
_USUAL_ARRAYS = {
    "gmsh:physical": 0,
    "medit:ref": 0,
    "cell_tags": 0,
    "cellentityids": -1,
    "material": -1,
    "materialid": -1,
    "materialids": -1,
    "attribute": -1,
    "region": -1,
    "regionid": -1,
    "subdomain": -1,
    "subdomains": -1,
    "nastran:property": -1,
    "xdmf:grid": -1,
}
_BOOKKEEPING = {"gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds"}
"""Arrays of whole numbers that programs add for their own use. No warning suggests them as regions."""
_FEW_GROUPS = 16
"""An array with at most this many distinct values may hold groups, however small the mesh is."""
_MOST_MASK_BYTES = 2**30


def chosen_groups(contents: Contents, regions: str | None) -> Groups:
    """The numbers of the elements in each group.

    If `regions` names an array, that array replaces all other groups of cells. Otherwise the file's sets are
    used, or else the first of the usual arrays.
    """
    cells = contents.numbers_of(contents.dim)
    groups = contents.groups
    if regions is not None:
        groups = {name: np.setdiff1d(members, cells) for name, members in groups.items()}
        groups = _united(_requested(contents, regions), groups)
    elif not _covers_any(groups, cells):
        groups = _united(groups, _usual(contents))
    if not _covers_any(groups, contents.numbers_of(contents.dim - 1)):
        groups = _united(groups, _of_facets(contents, cells))
    if not _covers_any(groups, cells):
        _note_unused(contents, cells)
    return groups


def _covers_any(groups: Groups, numbers: GroupMembers) -> bool:
    return bool(groups) and bool(np.isin(np.concatenate(list(groups.values())), numbers).any())


def _united(first: Groups, second: Groups) -> Groups:
    shared = {name: np.union1d(first[name], second[name]) for name in first if name in second}
    return first | second | shared


def _requested(contents: Contents, name: str) -> Groups:
    """The groups in the array that the user named."""
    if name not in contents.arrays:
        others = f", or choose among {_listed(list(contents.arrays))}" if contents.arrays else ""
        raise ValueError(
            f"It has no cell array {name!r} with one value per cell. Leave out `regions`{others}."
        )
    if not _holds_labels(contents.arrays[name]):
        raise ValueError(
            f"Its cell array {name!r} holds numbers that are not whole, so they are no groups. "
            "Choose another array, or name the regions with `with_regions`."
        )
    if _is_too_fine(contents.arrays[name]):
        raise ValueError(f"Its cell array {name!r} has too many values to be regions. Choose another array.")
    return _from_array(contents, name)


def _usual(contents: Contents) -> Groups:
    """The groups in the first of the usual arrays that the file has."""
    spelling = {name.lower(): name for name in contents.arrays}
    name = next((spelling[key] for key in _USUAL_ARRAYS if key in spelling), None)
    if name is None or not _holds_labels(contents.arrays[name]):
        return {}
    if _is_too_fine(contents.arrays[name]):
        contents.notes.append(f"{name!r} has too many values to be regions. Name them with `with_regions`")
        return {}
    return _from_array(contents, name)


def _of_facets(contents: Contents, cells: GroupMembers) -> Groups:
    """The groups in an array that only facets have, as FEniCS writes them."""
    facets = contents.numbers_of(contents.dim - 1)
    names = [
        name
        for name, values in contents.arrays.items()
        if not _is_given(values[cells]).any() and _is_given(values[facets]).any() and _holds_labels(values)
    ]
    names = [name for name in names if not _is_too_fine(contents.arrays[name])]
    if len(names) > 1:
        contents.notes.append(
            f"its facets have the arrays {_listed(names)}, and none gives boundaries. Save it with only one"
        )
    return _from_array(contents, names[0]) if len(names) == 1 else {}


def _note_unused(contents: Contents, cells: GroupMembers) -> None:
    """Warn about arrays that look like groups, for a mesh that has no regions."""
    names = [
        name
        for name, values in contents.arrays.items()
        if name not in _BOOKKEEPING and _looks_like_groups(values, cells)
    ]
    if names:
        contents.notes.append(
            f"it is read without regions, but there seem to be groups in {_listed(names)}. "
            f"To use them, pass regions={names[0]!r}"
        )


def _looks_like_groups(values: ElementValues, cells: GroupMembers) -> bool:
    """Whether an array divides the elements into groups, and is neither a physical field nor a numbering."""
    if not _holds_labels(values) or not _is_given(values[cells]).any():
        return False
    distinct = len(np.unique(values[_is_given(values)]))
    divides = distinct > 1 or not _is_given(values[cells]).all()
    return divides and distinct <= max(_FEW_GROUPS, len(values) // 2)


def _from_array(contents: Contents, name: str) -> Groups:
    """One group for each distinct value of an array, under the name that the file gives to that value."""
    values = contents.arrays[name]
    no_group = _USUAL_ARRAYS.get(name.lower(), -1)
    parts = defaultdict(list)
    for dim in (contents.dim - 1, contents.dim):
        numbers = contents.numbers_of(dim)
        numbers = numbers[_is_given(values[numbers])]
        labels, which = np.unique(values[numbers], return_inverse=True)
        for i, label in enumerate(labels):
            if isinstance(label, str):
                parts[label].append(numbers[which == i])
            elif label != no_group or (dim, label) in contents.names:
                parts[contents.names.get((dim, label), str(int(label)))].append(numbers[which == i])
    return {label: np.concatenate(members) for label, members in parts.items()}


def _is_given(values: ElementValues) -> Bool[NDArray, " elements"]:
    return values != "" if values.dtype == object else ~np.isnan(values)


def _holds_labels(values: ElementValues) -> bool:
    """Whether the values are strings or whole numbers."""
    if values.dtype == object:
        return True
    given = values[_is_given(values)]
    return bool((np.isfinite(given) & (given == np.round(given))).all())


def _is_too_fine(values: ElementValues) -> bool:
    """Whether the masks of an array's regions, with one byte per cell each, would take too much memory."""
    return len(np.unique(values)) * len(values) > _MOST_MASK_BYTES


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))
