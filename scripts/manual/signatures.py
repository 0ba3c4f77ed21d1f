"""Show signatures as a user would write them."""

import re
from importlib import import_module

import griffe

# These types say nothing that a docstring does not, and the reference has no entry that explains them.
VAGUE = re.compile(
    r"Any|AnyArray|object|Given\w+|DrawnAxes|CellLists|CellLabels|Selection"
    r"|Scalar|Flag|Density|Values|Settings"
)


def is_vague(annotation):
    return any(VAGUE.fullmatch(choice) for choice in str(annotation).split(" | "))


class PlainSignatures(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            if is_vague(parameter.annotation):
                parameter.annotation = None
            if isinstance(parameter.default, griffe.ExprName) and parameter.default.name.startswith("_"):
                parameter.default = repr(getattr(import_module(func.module.path), parameter.default.name))
        if is_vague(func.returns) or func.name == "__init__":
            func.returns = None

    def on_attribute_instance(self, *, attr, **_):
        if is_vague(attr.annotation):
            attr.annotation = None
        # The constants of `units` have their values shown, and not their formulas.
        if attr.parent.is_module and attr.module.name == "units":
            attr.value = f"{getattr(import_module(attr.module.path), attr.name):.10g}"
