"""The container of a result file: a zip of a JSON header and the arrays that it refers to.

A *record* is a tree of dicts, lists, JSON's own values and arrays. Users' text is only ever a value in it,
never a key or a member's name, so it cannot be mistaken for structure.

Files are always written in the newest format, `VERSION`. Older formats are only read.
"""

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from io import BytesIO
from math import prod
from tokenize import TokenError
from typing import Any, BinaryIO, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Int
from numpy.lib import format as npy
from numpy.typing import ArrayLike, NDArray

from .._tracing import AnyArray

FORMAT = "trefftz-jax"
VERSION = 3
_HEADER = "header.json"
_NUMERIC = "biufc"

# The exceptions that zipfile, json, NumPy and our constructors raise when they are given damaged data.
_SIGNS_OF_DAMAGE = (
    *(ArithmeticError, AssertionError, AttributeError, EOFError, LookupError, OSError, RuntimeError),
    *(SyntaxError, TokenError, TypeError, ValueError, zipfile.BadZipFile, zlib.error),
)

Entry: TypeAlias = Any
"""A node of a record. One that comes from a file may be anything, until `array` or `whole` has checked it."""
Record = dict[str, Entry]

Value = TypeVar("Value")


class CannotLoad(ValueError):
    """A file cannot be loaded, for a reason other than damage."""


def write(record: Record, file: BinaryIO) -> None:
    """Write a record. Equal arrays are stored once, and equal records give equal bytes."""
    members: dict[tuple, tuple[str, NDArray]] = {}

    def refer(value: object) -> float | dict[str, str]:
        if not isinstance(value, np.ndarray | np.generic | jax.Array) or value.dtype.kind not in _NUMERIC:
            raise TypeError(f"A result file holds arrays of numbers, and cannot hold {value!r:.60}.")
        values = np.asarray(value, value.dtype.newbyteorder("<"), order="C")
        if values.shape == () and values.dtype == float and np.isfinite(values):
            return float(values)
        key = values.dtype, values.shape, hashlib.blake2b(values.reshape(-1).view(np.uint8).data).digest()
        return {"array": members.setdefault(key, (f"{len(members)}.npy", values))[0]}

    header = json.dumps({"format": FORMAT, "version": VERSION, **record}, default=refer, allow_nan=False)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for name, values in members.values():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=values.nbytes > 2**30) as member:
                npy.write_array(member, values, (1, 0), allow_pickle=False)


@contextmanager
def reading(path: str) -> Iterator[Record]:
    """The record in a file. Whatever goes wrong while it is being interpreted is reported as damage."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe would block
        raise ValueError(f"Cannot load {path!r}: it is a folder or a device. Give the file that was saved.")
    with open(path, "rb") as file:
        try:
            yield _read(file)
        except CannotLoad as error:
            raise ValueError(f"Cannot load {path!r}: {error}") from None
        except _SIGNS_OF_DAMAGE as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ValueError(
                f"Cannot load {path!r}: it is damaged or cut short ({cause:.200}). "
                "Copy it again, as a binary file, or save it anew."
            ) from error


def _read(file: BinaryIO) -> Record:
    start, size = file.read(64), file.seek(0, os.SEEK_END)
    foreign = "it is not a result file. Give one that `save` wrote; Mesh.read is for meshes."
    if not size:
        raise EOFError("it is empty")
    ours = _HEADER.encode() in start
    if not ours and not zipfile.is_zipfile(file):
        raise CannotLoad(foreign)
    with zipfile.ZipFile(file) as archive:
        if not ours and _HEADER not in archive.namelist():
            raise CannotLoad(foreign)

        def member(name: str) -> bytes:
            entry = archive.getinfo(name)
            plain = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            require(plain and entry.compress_size <= size, f"the entry of {name} is wrong")
            return archive.read(entry)

        text = member(_HEADER)
        header = json.loads(text)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise CannotLoad(foreign)
        if whole(header["version"], 1) > VERSION:
            raise CannotLoad(
                f"it has format {header['version']}, and this release reads formats up to {VERSION}. "
                "Upgrade trefftz-jax."
            )
        fetch = cache(lambda name: _parse(member(name)))
        return json.loads(text, object_hook=lambda node: fetch(node["array"]) if "array" in node else node)


def _parse(data: bytes) -> NDArray:
    """The array in an .npy file. Unlike `np.load`, this checks the header's shape before allocating."""
    stream = BytesIO(data)
    require(npy.read_magic(stream) == (1, 0), "an array has an unknown layout")
    shape, fortran, dtype = npy.read_array_header_1_0(stream)
    require(dtype.kind in _NUMERIC, "an array holds no numbers")
    require(prod(shape) * dtype.itemsize == len(data) - stream.tell(), "an array has the wrong length")
    values = np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran else "C")
    return values.astype(dtype.newbyteorder("="), copy=False)


def require(condition: object, fault: str) -> None:
    """Raise unless the condition holds. `reading` reports the `fault` as damage to the file."""
    if not condition:
        raise ValueError(fault)


def array(value: Entry, kinds: str, *shape: int | None) -> AnyArray:
    """An entry of a record as an array, checked for its type and shape.

    `kinds` lists the allowed values of `dtype.kind`. A None in the `shape` allows any length.
    """
    values = np.asarray(value)
    fits = values.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, values.shape))
    require(fits, f"an array has shape {values.shape} in place of {shape}")
    require(values.dtype.kind in kinds, f"an array has the type {values.dtype}")
    return values


def widened(values: NDArray) -> AnyArray:
    """The array in 64 bits, so that what was saved without JAX's 64-bit mode also works with it."""
    return values.astype(np.result_type(values, int))


def indices(value: Entry, count: int, *shape: int | None) -> Int[NDArray, "..."]:
    """An entry of a record as indices below `count`. JAX would silently clip any that are out of range."""
    values = array(value, "iu", *shape).astype(int)
    require(((values >= 0) & (values < count)).all(), "an index is out of range")
    return values


def whole(value: Entry, least: int, most: float = np.inf) -> int:
    """An entry of a record as an integer, checked to lie from `least` to `most`."""
    require(type(value) is int and least <= value <= most, f"the count {value!r:.20} is out of range")
    return value


def optional(convert: Callable[..., Value], value: object, *arguments: object) -> Value | None:
    """`convert(value, *arguments)`, or None if the value is None."""
    return None if value is None else convert(value, *arguments)


def pairs(named: Mapping, convert: Callable = np.asarray) -> list[list]:
    """A dict with users' keys, as a list of [key, value]."""
    return [[name, convert(value)] for name, value in named.items()]


def named(entries: list[list], convert: Callable = np.asarray) -> dict[str, Entry]:
    """The inverse of `pairs`, for keys that are text."""
    result = {name: convert(value) for name, value in entries}
    require(len(result) == len(entries) and all(isinstance(name, str) for name in result), "a name is wrong")
    return result


def by_region(value: ArrayLike | Mapping[str, ArrayLike]) -> NDArray | list[list]:
    """An array, or a dict of them by region, as an entry of a record."""
    return pairs(dict(sorted(value.items()))) if isinstance(value, Mapping) else np.asarray(value)
