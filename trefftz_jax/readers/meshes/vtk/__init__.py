"""VTK's legacy and XML formats."""

from .legacy import read_legacy
from .xml_files import read_xml

__all__ = ["read_legacy", "read_xml"]
