"""Pictures and VTK files of a solution with components."""

from io import BytesIO

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import trefftz_jax as tj

# Matplotlib would leave the first out of a legend, and fail to read the second as a formula.
NAMES = "_up", "$^$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def trap(x):
    return x**2


def rabi(x, t):
    """The trap's lowest state, which a coupling of 1 moves from one component to the other."""
    return np.exp(-(x**2) / 2 - 1j * t) * np.cos(t), -1j * np.exp(-(x**2) / 2 - 1j * t) * np.sin(t)


@pytest.fixture(scope="module")
def sol():
    initial = [lambda x: jnp.exp(-(x**2) / 2), 0]
    problem = tj.Problem(tj.Mesh.grid([-6, 6]), initial, [[trap, 1], [1, trap]], components=NAMES)
    return tj.solve(problem, 0.5)


def test_curves_have_a_colour_and_a_potential_for_each_component(sol):
    ax = sol.plot(t=0.5, part="imag")
    behind = ax.figure.axes[1]
    assert len(ax.get_legend().texts) == 2 and ax.lines[0].get_color() != ax.lines[1].get_color()
    for j, (curve, potential) in enumerate(zip(ax.lines, behind.lines, strict=True)):
        x = curve.get_xdata()
        assert_allclose(curve.get_ydata(), rabi(x, 0.5)[j].imag, atol=2e-4)
        assert_allclose(potential.get_ydata(), trap(x))
    ax.figure.canvas.draw()


def test_adiabatic_states_are_drawn_with_their_surfaces(sol):
    ax = sol.plot(t=0.5, adiabatic=True)
    for shift, curve, surface in zip((-1, 1), ax.lines, ax.figure.axes[1].lines, strict=True):
        x = curve.get_xdata()
        assert_allclose(curve.get_ydata(), np.exp(-(x**2)) / 2, atol=2e-4)
        assert_allclose(surface.get_ydata(), trap(x) + shift, atol=1e-12)
    with pytest.raises(ValueError, match="only its density"):
        sol.plot(adiabatic=True, part="real")
    with pytest.raises(ValueError, match="needs a solution with components"):
        sol[0].plot(adiabatic=True)


@pytest.mark.parametrize("given", [None, 1, 2])
def test_panels_share_one_scale(sol, given):
    panels = sol.plot(given and plt.subplots(1, given)[1], resolution=20)
    x, t = 0.6 * np.arange(20) - 5.7, 0.025 * np.arange(0.5, 20)[:, None]
    for panel, psi in zip(panels, rabi(x, t), strict=True):
        assert_allclose(panel.images[0].get_array(), abs(psi) ** 2, atol=2e-4)
        assert panel.images[0].get_clim() == pytest.approx((0, np.exp(-0.09)), abs=1e-3)
    assert "_up" in panels[0].get_title()


def test_a_list_must_have_axes_for_each_component(sol):
    with pytest.raises(ValueError, match="lists 3 axes, but ψ has 2"):
        sol.plot(plt.subplots(3)[1])


def test_a_film_ends_on_the_last_values_of_each_component(sol):
    axes = plt.subplots(2)[1]
    assert Image.open(BytesIO(sol.animate(ax=axes, frames=2).gif)).n_frames == 2
    for j, ax in enumerate(axes):
        x, density = ax.lines[0].get_data()
        assert_allclose(density, abs(rabi(x, 0.5)[j]) ** 2, atol=2e-4)


def test_vtk_has_each_component_and_their_total(sol, tmp_path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(sol.to_vtk(tmp_path / "rabi.vtu")))
    reader.Update()
    x = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())[:, 0]

    def field(name):
        return vtk_to_numpy(reader.GetOutput().GetPointData().GetArray(name))

    assert_allclose(field("density"), np.exp(-(x**2)), atol=2e-4)
    assert_allclose(field("potential _up, $^$"), 1)
    for name, psi in zip(NAMES, rabi(x, 0.5)):
        assert_allclose(field(f"real {name}") + 1j * field(f"imag {name}"), psi, atol=2e-4)
        assert_allclose(field(f"potential {name}"), trap(x), atol=1e-4)
