"""Helpers for the XML formats, whose errors tell the user what is wrong with the file."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..decoding import decoded


def declares_code_page(data: bytes) -> bool:
    """Whether this is XML that names an encoding other than Unicode. The XML parser then decodes it."""
    return bool(re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)""", data, re.IGNORECASE))


def parse(data: bytes) -> Element:
    # Given text, the parser ignores a declaration of UTF-8 or UTF-16, which an editor may have left stale.
    source = data if declares_code_page(data) else decoded(data)
    try:
        return ElementTree.fromstring(source.strip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"It is truncated, or not well-formed XML ({error}). Save it again.") from None


def child(parent: Element, tag: str) -> Element:
    found = parent.find(tag)
    if found is None:
        raise ValueError(f"Its <{parent.tag}> lacks a <{tag}>. Save it again, with its mesh.")
    return found


def own_text(element: Element) -> str:
    """The text in an element, without that of the elements within it."""
    return " ".join([element.text or "", *(inner.tail or "" for inner in element)]).strip()


def whole_number(element: Element, attribute: str, default: int | None = None) -> int:
    word = element.get(attribute, "").strip()
    if not word and default is not None:
        return default
    if not re.fullmatch(r"[0-9]{1,18}", word):
        raise ValueError(
            f"Its <{element.tag}> needs a whole number as {attribute}, not {word!r}. Correct it."
        )
    return int(word)
