"""Know the potential before solving: find its jumps, kinks, narrow features and singular points."""

from .corners import Corners
from .roughness import Roughness
from .subdivision import Subdivision
from .survey import Survey, survey

__all__ = ["Corners", "Roughness", "Subdivision", "Survey", "survey"]
