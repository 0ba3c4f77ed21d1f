"""Examine a problem before it is solved, so that cells and steps can be chosen for it.

- The potential in space: `survey` puts nodes on its jumps, kinks, narrow features and singular points. It
  uses `line` in 1D, and `lattice` and `narrow` in 2D and 3D. `roughness`, `corners`, `boundary_layers` and
  `ellipses` find what else a mesh must resolve. The result is a `subdivision` of the user's mesh.
- The terms in time: `timeline` finds their switches and pulses.
- The data's energies: `band` bounds them from their mean and spread, which sizes the automatic solve.
  `data_spectra` resolves them into the lines of a `spectrum`, on which `tune` places its waves.
- What lies behind open sides: `exterior` and `padding`.

The thresholds and sample counts in this package are heuristics, unless their comment names a measurement.
"""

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
