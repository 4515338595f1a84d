"""A notebook's parameters: their defaults, and new values from the command line, checked."""

import ast
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from nbformat import NotebookNode

from fedqueue._checks import choice
from fedqueue._profiles import PROFILES

_KINDS = {bool: "True or False", int: "a whole number", float: "a number", str: "text", list: "a list"}
_KINDS[dict] = """a dictionary in quotes, such as '{"a": 1.0}'"""
_WORDS = {"true": "True", "false": "False", "none": "None"}


def parameters_cell(notebook: NotebookNode) -> NotebookNode:
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", ()):
            return cell
    raise ValueError('a notebook needs a cell that starts with # %% tags=["parameters"]')


def defaults(notebook: NotebookNode) -> dict[str, Any]:
    """The plain assignments of the parameters cell."""
    found = {}
    for statement in ast.parse(parameters_cell(notebook).source).body:
        match statement:
            case ast.Assign(targets=[ast.Name(id=name)], value=value):
                found[name] = ast.literal_eval(value)
            case _:
                raise ValueError(f"a parameters cell holds plain assignments, not {ast.unparse(statement)}")
    return found


def parse(assignments: Sequence[str], known: Mapping[str, Any]) -> dict[str, Any]:
    """Turn ``name=value`` into values of the same types as the defaults. A default of None takes any value."""
    valid = "valid parameters: " + ", ".join(f"{name}={default!r}" for name, default in known.items())
    values: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"{assignment!r} is not of the form name=value; {valid}")
        if name not in known or name in values:
            raise ValueError(f"{'repeated' if name in values else 'unknown'} parameter {name!r}; {valid}")
        try:
            values[name] = _like(known[name], _literal(text, known[name]))
        except TypeError as error:
            raise ValueError(f"{name} needs {error}, got {text!r}; {valid}") from None
    if "profile" in values:
        choice("profile", values["profile"], PROFILES)
    return values


def _literal(text: str, default: Any) -> Any:
    text = text.strip()
    try:
        value = ast.literal_eval(_WORDS.get(text, text))
    except (ValueError, SyntaxError):
        # A shell strips the quotes from ["a","b"].
        if isinstance(default, list | tuple | None) and text.startswith("[") and text.endswith("]"):
            return [_literal(item, default[0] if default else "") for item in text[1:-1].split(",")]
        return text
    return text if isinstance(default, str) and not isinstance(value, str) else value


def _like(default: Any, value: Any) -> Any:
    if isinstance(default, list | tuple):
        if not isinstance(value, list | tuple):
            raise TypeError("a list in square brackets")
        try:
            return [_like(_typical(default), item) for item in value]
        except TypeError as error:
            raise TypeError(f"a list whose items are each {error}") from None
    if isinstance(default, dict) and isinstance(value, dict):
        try:
            return {key: _like(_typical(default.values()), item) for key, item in value.items()}
        except TypeError as error:
            raise TypeError(f"a dictionary whose values are each {error}") from None
    if type(default) is float and type(value) is int:
        return float(value)
    if type(default) is int and type(value) is float and value.is_integer():
        return int(value)
    if default is not None and type(value) is not type(default):
        raise TypeError(_KINDS.get(type(default), type(default).__name__))
    return value


def _typical(items: Collection[Any]) -> Any:
    """A default for each item of a collection, or None if they are of several kinds."""
    kinds = {type(item) for item in items}
    return 0.0 if kinds == {int, float} else next(iter(items)) if len(kinds) == 1 else None
