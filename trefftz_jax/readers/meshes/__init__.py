"""Reading mesh files.

`read` chooses the reader for a file's format. Each reader returns the file's `Contents`, which are the same
for all formats, and `assemble` builds a topology from them. Readers raise `ValueError` with whole sentences
that name the cause and a fix, and `read_mesh` puts the file's name before them.
"""

from .read import read_mesh

__all__ = ["read_mesh"]
