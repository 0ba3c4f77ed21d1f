"""Show signatures as a user would write them."""

from importlib import import_module

import griffe

# These say nothing that a docstring does not.
VAGUE = "Any", "AnyArray", "object"


class PlainSignatures(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            if str(parameter.annotation) in VAGUE:
                parameter.annotation = None
            if isinstance(parameter.default, griffe.ExprName) and parameter.default.name.startswith("_"):
                parameter.default = repr(getattr(import_module(func.module.path), parameter.default.name))
        if str(func.returns) in VAGUE or func.name == "__init__":
            func.returns = None

    def on_attribute_instance(self, *, attr, **_):
        if str(attr.annotation) in VAGUE:
            attr.annotation = None
        # The constants of `units` have their values shown, and not their formulas.
        if attr.parent.is_module and attr.module.name == "units":
            attr.value = f"{getattr(import_module(attr.module.path), attr.name):.10g}"
