"""Time reversal: if ψ(x, t) solves a problem, then conj ψ(x, −t) solves its *mirror image*.

A run backward in time is therefore a forward run of the mirror image.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress

import equinox as eqx
import numpy as np
from jaxtyping import Inexact

from .._aliases import Scalar, Values
from .._tracing import AnyArray, concrete, eagerly, replaced
from ..mesh.clock import SAMPLE_FRACTIONS
from ..mesh.quadrature import cell_rule, parts_for
from .aliases import Coefficient, Coordinate
from .boundary import Condition, Open, Robin
from .coefficients import AveragingRule, Potential
from .components import as_matrix, mapped
from .functions import Function, MissingFunction
from .inheritance import used_conditions
from .magnetic import VectorPotential
from .nonlinear import Nonlinear
from .problem import Problem, with_nominal_values

# V and g are checked for absorption at about this many points.
_SAMPLES = 2**12


class _Mirrored(eqx.Module):
    """`sign` times the complex conjugate of a function, with t replaced by −t if it depends on time."""

    function: Callable
    is_timed: bool = eqx.field(static=True)
    sign: int = eqx.field(static=True)

    def __call__(self, *arguments: Coordinate) -> Values:
        if self.is_timed:
            arguments = *arguments[:-1], -arguments[-1]
        return self.sign * self.function(*arguments).conjugate()


def mirrored_function(function: Function, sign: int = 1) -> Function:
    """The function sign · conj f(x, −t). A function that is missing from a loaded file is left as it is."""
    given = function.held.value
    is_real = function.recipe is not None and not np.issubdtype(function.recipe.dtype, np.complexfloating)
    if isinstance(given, _Mirrored):
        return Function(given.function, function.arguments, function.name)
    if function.is_constant:
        return Function(sign * given.conjugate(), function.arguments, function.name)
    if not (is_real and sign == 1 and not function.is_timed):
        with suppress(MissingFunction):
            return Function(_Mirrored(given, function.is_timed, sign), function.arguments, function.name)
    return function


def _mirrored_term(given: Coefficient) -> Coefficient:
    if isinstance(given, tuple):
        return mapped(_mirrored_term, given)
    if isinstance(given, Mapping):
        return {name: _mirrored_term(item) for name, item in given.items()}
    if given is None or isinstance(given, Nonlinear):
        return given
    return mirrored_function(given) if isinstance(given, Function) else given.conjugate()


def _mirrored_condition(condition: Condition) -> Condition:
    image = replaced(condition, g=_mirrored_term(condition.g))
    if isinstance(condition, Robin):
        return replaced(image, theta=mapped(lambda theta: -theta.conjugate(), condition.theta))
    return image


def _reversed(instants: AveragingRule | None) -> AveragingRule | None:
    return instants and AveragingRule(-instants.times, instants.weights)


def mirrored(problem: Problem) -> Problem:
    """The mirror image of a problem that passes `check_reversible`. An initial solution is left as it is."""
    field = problem.vector_potential
    if field is not None:
        components = tuple(mirrored_function(own, -1) for own in field.components)
        field = VectorPotential(components, _reversed(field.instants))
    image = replaced(
        problem,
        **{name: _mirrored_term(getattr(problem, name)) for name in ("potential", "source", "nonlinearity")},
        initial=problem.initial if problem.initial_function is None else _mirrored_term(problem.initial),
        boundary={name: _mirrored_condition(own) for name, own in problem.boundary.items()},
        vector_potential=field,
        spin_orbit=mapped(lambda matrix: -matrix.conj(), problem.spin_orbit),
        bloch=None if problem.bloch is None else -problem.bloch,
        averaging_rule=_reversed(problem.averaging_rule),
    )
    return with_nominal_values(image)


def check_reversible(problem: Problem, t0: Scalar, t1: Scalar) -> None:
    """Raise if probability is lost in the problem, since going back in time would amplify every error."""
    for condition in used_conditions(problem):
        if isinstance(condition, Open) or (isinstance(condition, Robin) and not condition.is_closed):
            raise ValueError(
                f"A run backward in time is ill posed with {type(condition).__name__} sides, since what has "
                "left through them is unknown. Use walls, far enough away that no wave reaches them."
            )
    topology = problem.mesh.topology
    parts = parts_for(_SAMPLES, topology.n_cells, topology.dim)
    points = cell_rule(topology.patches(), (1,) * topology.dim, parts).points

    def sampled(term: Potential) -> dict[tuple[int, ...], Inexact[AnyArray, "times cells q"]]:
        where = points, np.arange(topology.n_cells), t0 + (t1 - t0) * SAMPLE_FRACTIONS
        with eagerly(), np.errstate(all="ignore"):
            return {index: own.through(*where) for index, own in term.entries.items()}

    # Each entry of g multiplies a density, so it must be real by itself.
    absorbs = {
        "potential": _may_absorb(sampled(problem.potential_term), *problem.value_shape),
        "nonlinearity": not problem.density_response.is_real
        or any(_may_absorb({(): own}) for own in sampled(problem.nonlinearity_term).values()),
    }
    for name in filter(absorbs.get, absorbs):
        raise ValueError(
            f"A run backward in time is ill posed with a {name} that absorbs, since that would amplify "
            "every error. Give a real one, or a Hermitian matrix."
        )


def _may_absorb(samples: dict[tuple[int, ...], Values], components: int = 1) -> bool:
    """Whether a matrix may absorb probability, from the samples of each of its entries.

    If any samples are traced, the entries off the diagonal are assumed to be Hermitian, and any complex entry
    on the diagonal is assumed to absorb.
    """
    known = {index or (0, 0): concrete(values) for index, values in samples.items()}
    if any(own is None for own in known.values()):
        return any(np.iscomplexobj(own) for index, own in samples.items() if len(set(index)) < 2)
    matrix = np.nan_to_num(as_matrix(known, components), posinf=0, neginf=0)
    matrix = np.moveaxis(matrix, (0, 1), (-2, -1))
    rates = np.linalg.eigvalsh((matrix - matrix.conj().mT) / 2j)
    couplings = abs(matrix * (1 - np.eye(components))).max((-2, -1))
    return bool((rates.min(-1) < -1e-12 * couplings).any())
