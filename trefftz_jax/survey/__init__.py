"""Know the potential before solving: find its jumps, kinks, narrow features and singular points."""

from .boundary_layers import with_boundary_layers
from .corners import Corners, poles
from .ellipses import fitted_to_ellipses
from .narrow import narrow_features
from .nonlinear import nonlinear_frequency
from .roughness import Roughness
from .subdivision import Subdivision
from .surrogates import with_changes, with_slopes
from .survey import Survey, survey
from .timeline import Timeline

__all__ = [
    "Corners",
    "Roughness",
    "Subdivision",
    "Survey",
    "Timeline",
    "fitted_to_ellipses",
    "narrow_features",
    "nonlinear_frequency",
    "poles",
    "survey",
    "with_changes",
    "with_boundary_layers",
    "with_slopes",
]
