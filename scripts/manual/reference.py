"""The pages of the API reference: every public name, and the types of what those return."""

import inspect
import re
from functools import cache, cached_property
from importlib import import_module
from typing import NamedTuple

import trefftz_jax as tj
from trefftz_jax.basis.protocol import Profile
from trefftz_jax.solution import Status

# The page of each layer that defines a public name, in the order of the navigation.
TITLES = {
    "mesh": "Meshes",
    "shapes": "Shapes",
    "problem": "Problems",
    "solve": "Solving",
    "solution": "Solutions",
    "basis": "Bases",
    "tune": "Tuning",
    "stationary": "Stationary problems",
    "plot": "Pictures",
    "io": "Files",
    "units": "Units",
    "theory": "Theory",
    "examples": "Examples",
    "exceptions": "Warnings",
}
# Users meet these as fields of public types.
FIELDS = Status, Profile
# The library's layers also talk to each other through members of these classes. Only those listed are for
# users, and so only those are shown.
FOR_USERS = {
    "Mesh": "grid of read with_regions with_boundaries with_points refine dim n_cells points centres regions "
    "boundaries measure plot",
    "Problem": "replace",
    "Solution": "__call__ current residual error probability populations expectation energy overlap fourier "
    "outflow ok t0 t1 times problem mesh basis flux unknowns estimate settings save to_vtk plot animate",
    "Status": "ok raised report",
    "State": "__call__ probability populations energy settings plot save",
    "Scattering": "mesh settings speeds amplitudes transmission density state plot",
    "ScatteringState": "current",
    "Sampled": "__call__ read",
    "EnergyWindow": "at energies",
} | dict.fromkeys(
    [
        *("Dirichlet", "Neumann", "Robin", "Open", "Flux", "Nonlinear", "Anisotropic"),
        *("Shape", "Disc", "Ellipse", "Polygon", "Rectangle"),
        *("PlaneWaves", "Polynomials", "FourierBessel", "Modes", "Product"),
    ],
    "",
)


class Entry(NamedTuple):
    """A `value`, its `heading`, the `path` of its definition, and the `layer` whose page has it."""

    value: object
    heading: str
    path: str
    layer: str


def public_names(module):
    """Its `__all__`, or else what it defines itself."""
    if hasattr(module, "__all__"):
        return module.__all__
    own = [name for name, value in vars(module).items() if inspect.getmodule(value) in (module, None)]
    return [name for name in own if not name.startswith("_")]


def defined(value, heading, layer=None):
    return Entry(
        value, heading, f"{value.__module__}.{value.__name__}", layer or value.__module__.split(".")[1]
    )


def exported():
    for name in tj.__all__:
        value = getattr(tj, name)
        if not inspect.ismodule(value):
            yield defined(value, f"tj.{name}")
            continue
        for inner in public_names(value):
            member = getattr(value, inner)
            if callable(member):
                yield defined(member, f"tj.{name}.{inner}", name)
            else:
                yield Entry(member, f"tj.{name}.{inner}", f"{value.__name__}.{inner}", name)


def methods(kind):
    """The public functions and properties of a class, but for those that a base class describes."""
    for name, member in vars(kind).items():
        if isinstance(member, property | cached_property):
            member = member.fget if isinstance(member, property) else member.func
        member = getattr(member, "__func__", member)
        inherited = any(hasattr(base, name) for base in kind.__bases__ if base in (tj.Basis, tj.shapes.Shape))
        for_users = name in FOR_USERS.get(kind.__name__, name).split()
        if inspect.isfunction(member) and not name.startswith("_") and for_users and not inherited:
            yield name, member


def returned(value):
    """The library's types in what a function, or any method of a class, returns."""
    functions = [function for _, function in methods(value)] if inspect.isclass(value) else [value]
    for function in functions:
        annotation = getattr(function, "__annotations__", {}).get("return")
        if isinstance(annotation, str):
            annotation = function.__globals__.get(annotation)
        for path in re.findall(r"trefftz_jax[\w.]+", str(annotation)):
            module, _, name = path.rpartition(".")
            yield getattr(import_module(module), name)


@cache
def entries():
    found = [*exported(), *(defined(kind, kind.__name__) for kind in FIELDS)]
    # The list grows as it is walked, so what a returned type returns is found too.
    for entry in found:
        for kind in returned(entry.value):
            if not any(other.value is kind for other in found):
                found.append(defined(kind, kind.__name__))
    return found


def promised():
    """The anchors that the built pages must have."""
    for entry in entries():
        yield entry.path
        if inspect.isclass(entry.value):
            yield from (f"{entry.path}.{name}" for name, _ in methods(entry.value))


def pages():
    """The Markdown of each page, by its name."""
    contents = {"reference/index.md": overview()}
    for layer, title in TITLES.items():
        blocks = [f"# {title}"]
        if inspect.ismodule(module := getattr(tj, layer, None)) and layer in tj.__all__:
            blocks.append(inspect.getdoc(module))
        blocks += [directive(entry) for entry in on_page(layer)]
        contents[f"reference/{layer}.md"] = "\n\n".join(blocks)
    return contents


def on_page(layer):
    """The page's own namesake first, as `Problem` on that of problems."""
    own = [entry for entry in entries() if entry.layer == layer]
    return sorted(own, key=lambda entry: entry.heading.lower() != f"tj.{layer}")


def directive(entry):
    label = entry.heading.rpartition(".")[2]
    options = {"heading": entry.heading, "toc_label": label}
    if label in FOR_USERS:
        options["members"] = FOR_USERS[label].split() or False
    return "\n".join([f"::: {entry.path}", "    options:", *(f"      {k}: {v}" for k, v in options.items())])


def overview():
    lines = [
        "# Reference",
        "",
        "With `import trefftz_jax as tj`. A name without `tj.` is a type that you are handed.",
    ]
    lines += ["", "| Page | Names |", "|---|---|"]
    for layer, title in TITLES.items():
        links = [f"[`{entry.heading.rpartition('.')[2]}`][{entry.path}]" for entry in on_page(layer)]
        lines.append(f"| [{title}]({layer}.md) | {' '.join(links)} |")
    return "\n".join(lines)
