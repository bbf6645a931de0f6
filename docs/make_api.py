"""Write docs/api.md from the signatures and docstrings: ``python docs/make_api.py``."""

import inspect
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import lmmediag

_INTRODUCTION = """\
# API reference

Every public name, with the first line of its docstring; `help()` on it gives the rest. Models,
`MixedMEResults` and `read_table` are imported from `lmmediag`. The other classes are what their
methods return. Anything not listed is private. `python docs/make_api.py` writes this page.
"""
_PROPERTIES = (property, cached_property)


def _row(name: str, text: str) -> str:
    text = " ".join(text.replace("``", "`").split())
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in (name, text)) + " |"


def _table(title: str, rows: list[str], *paragraphs: str) -> str:
    table = "\n".join(["| Name | Meaning |", "|---|---|", *rows]) if rows else ""
    return "\n\n".join(part for part in (f"## {title}", *paragraphs, table) if part) + "\n"


def _first_line(thing: Any) -> str:
    return (inspect.getdoc(thing) or "").partition("\n")[0]


def _call(name: str, function: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"`{name}{inspect.Signature(parameters)}`".replace("'", '"')


def _members(cls: type) -> Iterator[tuple[str, Any]]:
    return ((name, getattr(cls, name)) for name in dir(cls) if not name.startswith("_"))


def _attributes(cls: type) -> dict[tuple[str, ...], str]:
    """A docstring's Attributes section, less the entries that a property describes better."""
    section = re.search(r"^Attributes\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(cls), re.M | re.S)
    entries = re.findall(r"^(\S.*?) : (.*)((?:\n +.*)*)", section[1] if section else "", re.M)
    return {
        tuple(names.split(", ")): text or kind
        for names, kind, text in entries
        if text or not hasattr(cls, names)
    }


def _classes() -> list[type]:
    """The exported models, each followed by the classes that its methods lead to."""
    for name in lmmediag.__all__:  # each loads on first use
        getattr(lmmediag, name)
    modules = [module for name, module in sys.modules.items() if name.startswith("lmmediag")]
    known = {
        name: value
        for module in modules
        for name, value in vars(module).items()
        if inspect.isclass(value) and value.__module__ == module.__name__
    }
    found: list[type] = []

    def visit(cls: type) -> None:
        if cls not in found:
            found.append(cls)
            for _, member in _members(cls):
                returned = getattr(member, "__annotations__", {}).get("return")
                if returned == "Influence":
                    returned = getattr(cls, "_INFLUENCE", None)
                if (name := getattr(returned, "__name__", returned)) in known:
                    visit(known[name])

    for name in ["MixedMEModel", *lmmediag.__all__]:
        if name in known and not issubclass(known[name], Exception):
            visit(known[name])
    return found


def _class_section(cls: type, listed: dict[Any, str]) -> str:
    """A member that an earlier class also has is only named. `listed` records where each is."""
    attributes, shared = _attributes(cls), {}
    rows = [_row("`" + "`, `".join(names) + "`", text) for names, text in attributes.items()]
    if cls.__name__ in lmmediag.__all__ and "\nParameters\n" in inspect.getdoc(cls):
        rows.insert(0, _row(_call(cls.__name__, cls), "Build the model from arrays."))
    for name, member in _members(cls):
        is_described = any(name in names for names in attributes)
        if is_described or not (callable(member) or isinstance(member, _PROPERTIES)):
            continue
        owner = listed.setdefault(member, cls.__name__)
        if owner != cls.__name__:
            shared.setdefault(owner, []).append(f"`{name}`")
        else:
            title = _call(name, member) if callable(member) else f"`{name}`"
            rows.append(_row(title, _first_line(member)))
    also = [
        f"As in [{owner}](#{owner.lower()}): {', '.join(names)}." for owner, names in shared.items()
    ]
    return _table(cls.__name__, rows, _first_line(cls), *also)


def _module_section(title: str, module: Any) -> str:
    rows = []
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isfunction(value):
            rows.append(_row(_call(name, value), _first_line(value)))
        elif module is lmmediag.exceptions:
            rows.append(_row(f"`{name}({value.__base__.__name__})`", _first_line(value)))
        elif isinstance(value, str):
            rows.append(_row(f"`{name}`", "The release, as text."))
    return _table(title, rows)


def page() -> str:
    """The text of docs/api.md."""
    listed: dict[Any, str] = {}
    classes = _classes()
    contents = ", ".join(f"[{cls.__name__}](#{cls.__name__.lower()})" for cls in classes)
    modules = [lmmediag, lmmediag.datasets, lmmediag.exceptions]
    return "\n".join(
        [
            _INTRODUCTION,
            f"Classes: {contents}.\n",
            *(_module_section(module.__name__, module) for module in modules),
            *(_class_section(cls, listed) for cls in classes),
        ]
    )


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
