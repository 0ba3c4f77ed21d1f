"""Physical constants in nanometres, electronvolts and femtoseconds (CODATA, through SciPy).

Pass `hbar=units.hbar` and, say, `mass=0.067 * units.m_e` to `Problem`. Multiply by a unit to
convert from it: `5 * units.ps` is 5000.
"""

from scipy import constants as _si

nm = eV = fs = 1.0
angstrom = 0.1
um = 1e3
meV = 1e-3
ps = 1e3

hbar = _si.hbar / (_si.eV * _si.femto)
c = _si.c * _si.femto / _si.nano
k_B = _si.k / _si.eV

_KILOGRAM = _si.nano**2 / (_si.eV * _si.femto**2)
m_e = _si.m_e * _KILOGRAM
m_p = _si.m_p * _KILOGRAM
