"""What a script offers to other programs, as plain data. `released/` holds this as it was at each release."""

import dataclasses
import inspect


def parameters(function):
    """Names, kinds and defaults. Annotations are left out: they bind no caller."""
    found = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" = {p.default!r}") for p in found]


def describe(script):
    signatures = {}
    for name, value in vars(script).items():
        if getattr(value, "__module__", None) != script.__name__:
            continue
        if inspect.isfunction(value):
            signatures[name] = parameters(value)
        elif inspect.isclass(value):
            signatures[name] = []
            for method, function in vars(value).items():
                if inspect.isfunction(function) and (method == "__init__" or not method.startswith("_")):
                    signatures[f"{name}.{method}"] = parameters(function)
    defaults = {field.name: field.default for field in dataclasses.fields(script.Args)}
    return {
        "signatures": signatures,
        "constants": sorted(name for name in vars(script) if name.isupper() and name not in ("F", "CIFAR10")),
        "presets": {
            preset: {name: repr(value) for name, value in settings.items() if name in defaults}
            for preset, settings in getattr(script, "PRESETS", {}).items()
        },
    }
