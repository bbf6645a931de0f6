"""List every public name, signature and flag: ``python -m tests.public_names`` rewrites the list.

A line that was in a release must stay, or gain only optional arguments.
"""

import argparse
import inspect
import re
import sys
from pathlib import Path

import lmmediag

LISTING = Path(__file__).with_suffix(".txt")


def members(cls):
    return {name: getattr(cls, name) for name in dir(cls) if not name.startswith("_")}


def documented_attributes(cls):
    section = re.search(r"^Attributes\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(cls), re.M | re.S)
    entries = re.findall(r"^(\S.*?) : ", section[1] if section else "", re.M)
    return [name for entry in entries for name in entry.split(", ")]


def classes():
    """The exported classes, and those that their methods lead to."""
    exported = [getattr(lmmediag, name) for name in lmmediag.__all__]
    known = {
        name: value
        for home, module in list(sys.modules.items())
        if home.startswith("lmmediag")
        for name, value in vars(module).items()
        if inspect.isclass(value) and value.__module__ == home
    }
    found = [each for each in exported if inspect.isclass(each) and not issubclass(each, Exception)]
    for cls in found:  # which grows
        for member in members(cls).values():
            returned = getattr(member, "__annotations__", {}).get("return")
            returned = getattr(cls, "_INFLUENCE", None) if returned == "Influence" else returned
            result = known.get(getattr(returned, "__name__", returned))
            if result and result not in found:
                found.append(result)
    return found


def described(name, thing):
    if not callable(thing):
        return name
    parameters = inspect.signature(thing).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def flags():
    from lmmediag.command.options import parser

    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, own in commands.choices.items():
        for action in own._actions[1:]:
            choices = f" of {action.choices}" if action.choices else ""
            name = (action.option_strings or [action.metavar])[0]
            yield f"command {command} {name}, default {action.default!r}{choices}"


def lines():
    for module in (lmmediag, lmmediag.datasets, lmmediag.exceptions):
        for name in module.__all__:
            value, title = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                yield f"{title} < {value.__base__.__name__}"
            else:
                is_built = not inspect.isclass(value) or "\nParameters\n" in inspect.getdoc(value)
                yield described(title, value) if is_built else title
    for cls in classes():
        for name, member in {**dict.fromkeys(documented_attributes(cls)), **members(cls)}.items():
            yield described(f"{cls.__name__}.{name}", member)
    yield from flags()


if __name__ == "__main__":
    LISTING.write_text("".join(f"{line}\n" for line in sorted(lines())), encoding="utf-8")
