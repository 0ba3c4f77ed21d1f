"""Know the potential before solving: find its jumps, kinks, narrow features and singular points."""

from .corners import Corners
from .roughness import Roughness
from .skins import with_skins
from .slopes import with_slopes
from .subdivision import Subdivision
from .survey import Survey, survey

__all__ = ["Corners", "Roughness", "Subdivision", "Survey", "survey", "with_skins", "with_slopes"]
