"""Know the potential before solving: find its jumps, kinks, narrow features and singular points."""

from .subdivision import Subdivision
from .survey import Survey, survey

__all__ = ["Subdivision", "Survey", "survey"]
