"""The comparison of a saved solution with the numbers that were recorded beside its file."""

import numpy as np
from numpy.testing import assert_allclose


def assert_recorded_values(sol, numbers, atol=1e-9):
    values = sol(*np.array(numbers["x"]).T, np.array(numbers["t"])[:, None])
    assert_allclose(values, np.array(numbers["real"]) + 1j * np.array(numbers["imag"]), atol=atol)
