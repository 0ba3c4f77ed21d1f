"""Reading a 1D profile from a text table, such as a CSV file.

`numerals` parses a number, `fields` splits a line into fields, and `table` finds the rows and the columns.
"""

from .table import read_profile

__all__ = ["read_profile"]
