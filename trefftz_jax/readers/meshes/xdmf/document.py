"""The tree of an XDMF file: the references within it, and the arrays that its data items point to."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float, Real
from numpy.typing import NDArray

from ..contents import require_count
from ..markup import own_text, parse, whole_number
from ..stream import Stream
from ..text import is_file

_STEP = re.compile(r"(/+)([\w*]+)((?:\[[^\]]*\])*)")
_HAS_VALUE = re.compile(r"""@(\w+)\s*=\s*["'](.*)["']""")
_LONGEST_CHAIN = 20
"""A longer chain of references is taken to be circular."""
_LETTERS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_BYTE_ORDERS = {"big": ">", "little": "<", "native": "="}


def setting(element: Element, *names: str, default: str = "") -> str:
    """The value, in lower case, of the first of the attributes `names` that the element has.

    XDMF's versions use different names for the same attribute.
    """
    return next((element.attrib[name] for name in names if name in element.attrib), default).strip().lower()


class XdmfDocument:
    """The XML tree of an XDMF file, which resolves references and reads the arrays of data items."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._folder = path.resolve().parent
        self.root = parse(data)
        if self.root.tag != "Xdmf":
            raise ValueError(f"It starts with <{self.root.tag}>, so it is not XDMF. Give it its own suffix.")

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The elements in `parent` with a `tag`, with inclusions and references replaced by their targets."""
        found = []
        for element in parent:
            found += self._included(element) if element.tag.endswith("}include") else [element]
        return [self._target(element) for element in found if element.tag == tag]

    def only(self, parent: Element, tag: str) -> Element:
        found = self.children(parent, tag)
        if len(found) != 1:
            raise ValueError(f"Its <{parent.tag}> should have one <{tag}>, but has {len(found)}. Correct it.")
        return found[0]

    def values(self, item: Element) -> Real[NDArray, "..."]:
        """The array of a <DataItem>."""
        item_type = setting(item, "ItemType", "Type", default="uniform")
        if item_type != "uniform":
            raise ValueError(
                f"It has a <DataItem> of the type {item_type!r}, which is not read. Store its values."
            )
        storage = setting(item, "Format", default="xml")
        if storage == "hdf":
            return self._from_hdf5(own_text(item))
        if storage not in ("xml", "binary"):
            raise ValueError(
                f"It has data in the format {storage!r}, which is not read. Save them as HDF or XML."
            )
        shape = _dimensions(item)
        count = int(np.prod(shape, dtype=object))
        values = _from_text(item) if storage == "xml" else self._from_binary(item, count)
        if not shape:
            return values
        require_count("values in a <DataItem>", count, len(values))
        return values.reshape(shape) if count else values

    def _included(self, element: Element) -> list[Element]:
        if element.get("href"):
            raise ValueError(
                f"It includes the file {element.get('href')!r} by XInclude, which is not read. "
                "Read the file that has the mesh, or paste it in."
            )
        return self._select(element.get("xpointer", "").strip().removeprefix("xpointer(").removesuffix(")"))

    def _target(self, element: Element) -> Element:
        for _ in range(_LONGEST_CHAIN):
            reference = element.get("Reference")
            if reference is None:
                return element
            element = self._select(own_text(element) if reference == "XML" else reference.strip())[0]
        raise ValueError("Its references go round in a circle. Correct them.")

    def _select(self, path: str) -> list[Element]:
        """The elements at an XPath of the simple forms that writers use. ElementTree lacks some of them."""
        top = Element("")
        top.append(self.root)
        found = [top]
        for slashes, tag, conditions in _STEP.findall(path):
            parents = found if slashes == "/" else [inner for outer in found for inner in outer.iter()]
            found = [match for parent in parents for match in _matching(parent, tag, conditions)]
        if not found or not path or _STEP.sub("", path):
            raise ValueError(
                f"Its reference {path!r} leads nowhere, or is not a simple XPath. Paste its target in."
            )
        return found

    def _file(self, name: str) -> Path:
        path = self._folder / name.strip().replace("\\", "/")
        if not is_file(path):
            raise ValueError(f"Its data are in the file {name!r}, which is missing. Put it beside this one.")
        return path

    def _from_binary(self, item: Element, count: int) -> Real[NDArray, " count"]:
        if setting(item, "Compression", default="raw") != "raw":
            raise ValueError("It has compressed binary data, which are not read. Save them as HDF.")
        byte_order = _BYTE_ORDERS.get(setting(item, "Endian"), "=")
        data = self._file(own_text(item)).read_bytes()
        return Stream(data, byte_order, whole_number(item, "Seek", 0)).numbers(_dtype(item), count)

    def _from_hdf5(self, address: str) -> Real[NDArray, "..."]:
        try:
            import h5py
        except ImportError:
            raise ValueError(
                "Its data are in HDF5, which needs the extra trefftz-jax[xdmf]. Run `pip install h5py`."
            ) from None
        if "|" in address or ":" not in address:
            raise ValueError(f"The address {address!r} is not read. Give a whole data set, as file.h5:/name.")
        name, _, key = address.rpartition(":")
        path = self._file(name)
        try:
            with h5py.File(path, "r") as file:
                values = np.asarray(file[key.strip()][()])
        except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"Its data {address!r} cannot be read ({error}). "
                "Close any program that is writing them, or save them again."
            ) from None
        if values.dtype.kind not in "biuf":
            raise ValueError(f"The data set {address!r} does not hold numbers. Save it again.")
        return np.atleast_1d(values.astype(float if values.dtype.kind == "f" else np.int64))


def _matching(parent: Element, tag: str, conditions: str) -> list[Element]:
    found = [element for element in parent if tag in ("*", element.tag)]
    for condition in re.findall(r"\[\s*(.*?)\s*\]", conditions):
        if condition.isdecimal():
            found = found[int(condition) - 1 : int(condition)]
        elif match := _HAS_VALUE.fullmatch(condition):
            found = [element for element in found if element.get(match[1]) == match[2]]
        else:
            found = [element for element in found if element.tag in re.findall(r"self::(\w+)", condition)]
    return found


def _dimensions(item: Element) -> list[int]:
    words = item.get("Dimensions", "").split()
    if not all(word.isdecimal() for word in words):
        raise ValueError(f"A <DataItem> has the Dimensions {item.get('Dimensions')!r}. Give whole numbers.")
    return [int(word) for word in words]


def _dtype(item: Element) -> str:
    name = setting(item, "NumberType", "DataType", default="float")
    size = 1 if name.endswith("char") else whole_number(item, "Precision", 4)
    if name not in _LETTERS or size not in ((4, 8) if name == "float" else (1, 2, 4, 8)):
        raise ValueError(
            f"It has data of the type {name!r} and size {size}, which are not read. Use Float or Int."
        )
    return f"{_LETTERS[name]}{size}"


def _from_text(item: Element) -> Float[NDArray, " count"]:
    words = own_text(item).split()
    try:
        return np.array(words, float)
    except ValueError as error:
        raise ValueError(f"A <DataItem> holds more than numbers and blanks ({error}). Correct it.") from None
