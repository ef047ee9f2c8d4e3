"""The public names, signatures and flags as lines of text. Run this file to add what is new to surface.txt."""

import dataclasses
import enum
import inspect
import re
import sys
from pathlib import Path

import typer.main

import dassim_jax as dassim
from dassim_jax.cli.commands import app

LISTING = Path(__file__).with_name("surface.txt")
_OPERATORS = {"__add__", "__bool__", "__call__", "__getitem__", "__len__", "__mul__", "__rmul__"}
_MADE_BY_THE_LIBRARY = {"Analysis", "Builder", "Cost", "Interpolator", "Representers", "Run", "Step"}
_MADE_BY_THE_LIBRARY |= {"AdjointCheck", "Estimate", "Grid", "History", "Solution", "TaylorCheck"}


def public_names():
    """Each name with what it stands for. The shortest path to a thing comes first."""
    own = {name: getattr(dassim, name) for name in [*dassim.__all__, "fields"]}
    found = {name: thing for name, thing in own.items() if not inspect.ismodule(thing)}
    for prefix, module in sorted(pair for pair in own.items() if inspect.ismodule(pair[1])):
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return found


def describe():
    names, lines = public_names(), []
    homes = {thing: name for name, thing in reversed(names.items())}
    for name, thing in names.items():
        if homes[thing] != name:
            lines.append(f"{name} is {homes[thing]}")
        else:
            lines += _class(name, thing, homes) if inspect.isclass(thing) else [name + _signature(thing)]
    return [*lines, *_commands()]


def broken(released, current):
    """The released lines that no current one keeps."""
    return [old for old in released if not any(_keeps(old, new) for new in current)]


def _keeps(old, new):
    """A signature may gain arguments that have defaults, but none by position before its own."""
    (name, _, before), (other, _, after) = old.partition("("), new.partition("(")
    if name != other or not before or not after:
        return old == new
    (positions, keywords), (new_positions, new_keywords) = _arguments(before), _arguments(after)
    added = new_positions[len(positions) :] + list(new_keywords - keywords)
    return new_positions[: len(positions)] == positions and keywords <= new_keywords and all("=" in x for x in added)


def _arguments(text):
    parts = re.findall(r"(?:\([^()]*\)|[^,\s()])+", text[:-1])
    cut = parts.index("*") if "*" in parts else len(parts)
    return parts[:cut], set(parts[cut + 1 :])


def _signature(function):
    kept = [x for name, x in inspect.signature(function).parameters.items() if name != "self" and name[0] != "_"]
    text = str(inspect.Signature([x.replace(annotation=x.empty) for x in kept]))
    return re.sub(r"<class '[\w.]*\.(\w+)'>|<([\w.]+): \d+>", r"\1\2", text)


def _class(name, cls, homes):
    if issubclass(cls, enum.Enum):
        return [f"{name}.{member.name} = {member.value}" for member in cls]
    bases = [base for base in cls.__mro__[1:] if base in homes]
    is_made, skipped = cls.__name__ in _MADE_BY_THE_LIBRARY, cls._fields if issubclass(cls, tuple) else ()
    if issubclass(cls, Exception):
        lines = [f"{name} extends {homes.get(cls.__base__, cls.__base__.__name__)}"]
    elif issubclass(cls, tuple):  # It cannot even gain a field.
        lines = [f"{name} unpacks to {', '.join(cls._fields)}"]
    else:
        lines = [name if is_made else name + _signature(cls.__init__), *(f"{name} extends {homes[x]}" for x in bases)]
    for member in sorted(_members(cls).difference(skipped, *map(_members, bases))):
        value = inspect.getattr_static(cls, member, None)
        is_method = not isinstance(value, property) and callable(getattr(cls, member, None))
        is_required = not is_made and member in getattr(cls, "__abstractmethods__", ())
        lines.append(f"{name}.{member}{_signature(getattr(cls, member)) if is_method else ''}")
        lines += [f"{name} needs {member}"] * is_required
    return lines


def _members(cls):
    names = {x for base in cls.__mro__ if base.__module__.startswith("dassim_jax") for x in vars(base)}
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return {x for x in names if x[0] != "_" or x in _OPERATORS}


def _commands():
    group = typer.main.get_command(app)
    yield from (f"dassim {option}" for x in group.params for option in x.opts)
    for name, command in group.commands.items():
        for x in command.params:
            takes = "flag" if getattr(x, "is_flag", False) else "values" if x.multiple or x.nargs != 1 else "value"
            default = "required" if x.required else f"default {x.default}"
            yield f"dassim {name} {' '.join([*x.opts, *x.secondary_opts])}: {takes}, {default}"


if __name__ == "__main__":
    current = describe()
    if lost := broken(LISTING.read_text().splitlines(), current):
        sys.exit("Released programs would break. Restore these:\n" + "\n".join(lost))
    LISTING.write_text("".join(f"{line}\n" for line in current))
