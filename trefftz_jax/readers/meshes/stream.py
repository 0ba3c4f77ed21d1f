"""Reading words and arrays one after another, from files that may mix text with binary numbers."""

import re

import numpy as np
from jaxtyping import Real
from numpy.typing import NDArray

from ..decoding import decoded_word

_WORD = re.compile(rb"\s*(\S*)")
_BYTES_PER_WORD = 24
"""A first guess at the length of a number in text. `words` reads further if it is too small."""


class Stream:
    """A position in `data`, up to `end`. The `byte_order` of its numbers is "<" or ">", or "" for text."""

    def __init__(self, data: bytes, byte_order: str = "", start: int = 0, end: int | None = None) -> None:
        self.data = data
        self.byte_order = byte_order
        self.position = start
        self.end = len(data) if end is None else end

    def fault(self, message: str) -> ValueError:
        """An error that names the current line, or the current byte in binary data."""
        if self.byte_order:
            return ValueError(f"At byte {self.position}, {message}.")
        number = self.data.count(b"\n", 0, self.position) + 1
        return ValueError(f"In line {number}, {message}.")

    def word(self) -> str:
        """The next word, or "" at the end."""
        match = _WORD.match(self.data, self.position, self.end)
        assert match is not None
        self.position = match.end()
        return decoded_word(match[1])

    def peek(self) -> str:
        """The next word, without moving past it."""
        start = self.position
        word = self.word()
        self.position = start
        return word

    def line(self) -> str:
        """The rest of the line, without blanks at its ends."""
        if self.position >= self.end:
            raise self._too_short(1)
        stop = self.data.find(b"\n", self.position, self.end)
        return decoded_word(self.raw((self.end if stop < 0 else stop + 1) - self.position)).strip()

    def count(self) -> int:
        """The next count. It is text even in binary files, whose headings are text."""
        word = self.word()
        if not word:
            raise self._too_short(1)
        if not re.fullmatch(r"[0-9]{1,18}", word):
            raise self.fault(f"a count is needed in place of {word[:40]!r}. Correct it, or save it again")
        return int(word)

    def raw(self, size: int) -> bytes:
        """The next `size` bytes."""
        if not 0 <= size <= self.end - self.position:
            raise self._too_short(size)
        self.position += size
        return self.data[self.position - size : self.position]

    def integer(self, dtype: str) -> int:
        """The next number."""
        return int(self.numbers(dtype, 1)[0])

    def numbers(self, dtype: str, count: int) -> Real[NDArray, " count"]:
        """The next `count` numbers of a type such as "i4" or "f8", widened to int64 or float64."""
        is_real = dtype.startswith("f")
        wide = np.float64 if is_real else np.int64
        if not 0 <= count <= self.end - self.position:
            raise self._too_short(count)
        if self.byte_order:
            stored = np.dtype(self.byte_order + dtype)
            with np.errstate(invalid="ignore"):
                return np.frombuffer(self.raw(count * stored.itemsize), stored).astype(wide)
        start = self.position
        words = self.words(count)
        try:
            return np.fromiter(map(float if is_real else int, words), wide, count)
        except (ValueError, OverflowError):
            self.position = start
            raise self._first_bad_number(float if is_real else np.int64) from None

    def declared_numbers(self, dtype: str, count: int) -> Real[NDArray, " count"]:
        """As `numbers`, but in text "f4" is rounded to single precision, and "u8" is read as reals."""
        # The largest unsigned numbers do not fit the signed type that text is read into.
        numbers = self.numbers("f8" if dtype == "u8" and not self.byte_order else dtype, count)
        with np.errstate(over="ignore"):
            return numbers.astype("f4").astype(float) if dtype == "f4" else numbers

    def words(self, count: int) -> list[bytes]:
        """The next `count` words."""
        # Splitting all the rest of a large file for each of its many blocks would take quadratic time.
        reach = _BYTES_PER_WORD * (count + 1)
        while True:
            stop = min(self.position + reach, self.end)
            window = self.data[self.position : stop]
            words = window.split(None, count)
            if len(words) > count or stop == self.end:
                break
            reach *= 4
        if len(words) < count:
            raise self._too_short(count)
        rest = words.pop() if len(words) > count else b""
        self.position += len(window[: len(window) - len(rest)].rstrip())
        return words

    def _too_short(self, count: int) -> ValueError:
        return self.fault(
            f"the data end too soon: the file is truncated, or a count ({count}) is too large. Save it again"
        )

    def _first_bad_number(self, number_type: type) -> ValueError:
        while True:
            word = decoded_word(self.words(1)[0])
            try:
                number_type(word.encode())
            except (ValueError, OverflowError):
                wanted = "number" if number_type is float else "whole number"
                return self.fault(
                    f"a {wanted} is needed in place of {word[:40]!r}. Correct it, or the count before it"
                )
