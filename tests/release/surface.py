"""The public surface as data, and the ways in which a later one can break an earlier one.

`python -m tests.release.surface` prints the surface of the code at hand. A release stores that.
"""

import dataclasses
import importlib
import inspect
import json
import sys
import typing

import typer.main

PACKAGES = (
    "raftlab",
    "raftlab_fitting",
    "raftlab_model",
    "raftlab_model.calibrated",
    "raftlab_records",
    "raftlab_testbed",
    "raftlab_watchdog",
)
REQUIRED = "<required>"
_VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def public_names():
    modules = map(importlib.import_module, PACKAGES)
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def describe_names(names):
    """Each name, and each class of ours that a program can reach through a result or a field."""
    classes = {}

    def reach(annotation):
        if inspect.isclass(annotation) and _is_ours(annotation):
            key = f"{annotation.__module__}.{annotation.__qualname__}"
            if key not in classes:
                classes[key] = {}
                classes[key] |= members(annotation)
            return [key]
        return [key for inner in typing.get_args(annotation) for key in reach(inner)]

    def function(found):
        return {"parameters": _parameters(found), "gives": reach(_hints(found).get("return"))}

    def members(owner):
        described = {name: {"gives": reach(hint)} for name, hint in _fields(owner).items()}
        for base in filter(_is_ours, reversed(owner.__mro__)):
            for name, found in vars(base).items():
                if name.startswith(("_", "model_")) or name in _fields(owner):
                    continue
                if getter := getattr(found, "fget", None) or getattr(found, "func", None):
                    described[name] = {"gives": reach(_hints(getter).get("return"))}
                elif inspect.isroutine(getattr(owner, name)):
                    described[name] = function(getattr(owner, name))
                else:
                    described[name] = {"gives": []}
        return described

    def entry(found):
        if inspect.isclass(found):
            built = not (issubclass(found, Exception) or getattr(found, "_is_protocol", False))
            return {"gives": reach(found)} | ({"parameters": _parameters(found)} if built else {})
        return function(found) if callable(found) else {"gives": []}

    return {"names": {name: entry(found) for name, found in names.items()}, "classes": classes}


def describe_commands(app):
    def walk(path, command):
        yield (
            " ".join(path),
            {
                spelling if option.param_type_name == "option" else f"argument {place}": {
                    "required": option.required,
                    "flag": getattr(option, "is_flag", False),
                    "many": option.multiple or option.nargs == -1,
                    "default": _literal(option.default),
                }
                for place, option in enumerate(
                    sorted(command.params, key=lambda option: option.param_type_name), 1
                )
                for spelling in (*option.opts, *option.secondary_opts)
            },
        )
        for name, inner in getattr(command, "commands", {}).items():
            yield from walk([*path, name], inner)

    return dict(walk(["raftlab"], typer.main.get_command(app)))


def describe():
    from raftlab.main import app

    return describe_names(public_names()) | {"commands": describe_commands(app)}


def broken_names(released, current):
    """Classes are matched by how a program reaches them, so a private one may be renamed."""
    problems, compared = [], set()

    def compare(path, old, new):
        if new is None:
            problems.append(f"{path} is gone")
            return
        if "parameters" in old:
            problems.extend(f"{path}: {why}" for why in _broken_call(old, new))
        if len(new["gives"]) < len(old["gives"]):
            problems.append(f"{path} gives something else")
        for pair in zip(old["gives"], new["gives"], strict=False):
            if pair not in compared:
                compared.add(pair)
                for name, member in released["classes"][pair[0]].items():
                    compare(f"{path}.{name}", member, current["classes"][pair[1]].get(name))

    for name, old in released["names"].items():
        compare(name, old, current["names"].get(name))
    return problems


def broken_commands(released, current):
    problems = []
    for command, options in released.items():
        if command not in current:
            problems.append(f"{command} is gone")
            continue
        for name, new in current[command].items():
            if new["required"] and not options.get(name, {}).get("required"):
                problems.append(f"{command} now requires {name}")
        for name, old in options.items():
            if (new := current[command].get(name)) is None:
                problems.append(f"{command} lost {name}")
            elif (
                old["flag"] != new["flag"]
                or old["many"] > new["many"]
                or (old["default"] != new["default"] and not old["required"])
            ):
                problems.append(f"{command} changed {name}")
    return problems


def _broken_call(old, new):
    if "parameters" not in new:
        yield "can no longer be called"
        return
    before, now = old["parameters"], new["parameters"]
    for place, (name, (kind, default)) in enumerate(before.items()):
        if kind in _VARIADIC:
            if kind not in (other for other, _ in now.values()):
                yield f"lost *{name}"
        elif name not in now:
            yield f"lost {name}"
        elif kind != "KEYWORD_ONLY" and (now[name][0], list(now).index(name)) != (kind, place):
            yield f"moved {name}"
        elif default not in (REQUIRED, now[name][1]):
            yield f"changed the default of {name}"
    for name, (kind, default) in now.items():
        if name not in before and default == REQUIRED and kind not in _VARIADIC:
            yield f"now requires {name}"


def _is_ours(owner):
    return owner.__module__.startswith(("raftlab", "tests."))


def _hints(found):
    try:
        return typing.get_type_hints(found)
    except NameError:  # a name that is imported for the type checker alone
        return {}


def _fields(owner):
    hints = _hints(owner)
    if dataclasses.is_dataclass(owner):
        hints = {field.name: hints.get(field.name) for field in dataclasses.fields(owner)}
    if "__init__" in vars(owner) and inspect.isfunction(owner.__init__):
        source = inspect.getsource(owner) if not dataclasses.is_dataclass(owner) else ""
        assigned = (n for n in owner.__init__.__code__.co_names if f"self.{n} = " in source)
        hints = dict.fromkeys(assigned) | hints
    return {name: hint for name, hint in hints.items() if not name.startswith(("_", "model_"))}


def _parameters(found):
    return {
        name: [p.kind.name, REQUIRED if p.default is p.empty else _literal(p.default)]
        for name, p in inspect.signature(found).parameters.items()
    }


def _literal(value):
    """A default as text. That of an object would hold its address, or a private class's name."""
    plain = value is None or isinstance(value, str | int | float | tuple | list)
    return repr(value) if plain and not hasattr(value, "_fields") else "<object>"


if __name__ == "__main__":
    json.dump(describe(), sys.stdout, indent=1)
