"""Physical constants in nanometres, electronvolts and femtoseconds (CODATA, through SciPy).

Pass `hbar=units.hbar` and, say, `mass=0.067 * units.m_e` to `Problem`. Multiply by a unit to
convert from it: `5 * units.ps` is 5000.
"""

from scipy import constants as _si

nm = 1.0
"""The nanometre, the unit of length."""
eV = 1.0
"""The electronvolt, the unit of energy."""
fs = 1.0
"""The femtosecond, the unit of time."""
angstrom = 0.1
"""The ångström, in nm."""
um = 1e3
"""The micrometre, in nm."""
meV = 1e-3
"""The millielectronvolt, in eV."""
ps = 1e3
"""The picosecond, in fs."""

hbar = _si.hbar / (_si.eV * _si.femto)
"""The reduced Planck constant, in eV fs."""
c = _si.c * _si.femto / _si.nano
"""The speed of light, in nm/fs."""
k_B = _si.k / _si.eV
"""The Boltzmann constant, in eV/K."""

_KILOGRAM = _si.nano**2 / (_si.eV * _si.femto**2)
m_e = _si.m_e * _KILOGRAM
"""The mass of the electron, in eV fs²/nm²."""
m_p = _si.m_p * _KILOGRAM
"""The mass of the proton, in eV fs²/nm²."""
