"""What a user's objects, functions and classes refer to, and which code is the user's and not a library's."""

import dis
import sys
import sysconfig
from collections import OrderedDict, deque
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import torch
from torch import nn

_ITERATIONS = [kind.__iter__ for kind in (dict, OrderedDict, list, tuple, set, deque)]
ATOMS = {type(None), bool, int, float, complex, str, bytes}
#: Besides any folder named site-packages or dist-packages: Python's own modules, and ours.
_LIBRARY_FOLDERS = {Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[2]}


def is_users(thing: FunctionType | type | ModuleType) -> bool:
    """Whether it was written in a script, a notebook or a module that is not installed."""
    # A function's own file is no guide: pickling it by value replaces that, but keeps its module's name and file.
    if isinstance(thing, FunctionType):
        return _is_users_module(thing.__globals__)
    module = thing if isinstance(thing, ModuleType) else sys.modules.get(thing.__module__)
    return module is None or _is_users_module(vars(module))


def _is_users_module(variables: dict[str, Any]) -> bool:
    name = variables.get("__name__") or "__main__"
    package = name.partition(".")[0]
    if package in ("__main__", "torch"):
        return package == "__main__"
    # A module without a file is built in, or a package of folders, or was made while the program ran.
    place = variables.get("__file__") or next(iter(variables.get("__path__") or ()), None)
    if isinstance(place, str):
        return not _is_installed(place)
    if package != name and package in sys.modules:
        return _is_users_module(vars(sys.modules[package]))
    return name not in sys.stdlib_module_names


@lru_cache(maxsize=4096)
def _is_installed(file: str) -> bool:
    parents = Path(file).resolve().parents
    installed = any(folder.name in ("site-packages", "dist-packages") for folder in parents)
    return installed or not _LIBRARY_FOLDERS.isdisjoint(parents)


@lru_cache(maxsize=4096)
def instructions(code: CodeType, *operations: str) -> tuple[Any, ...]:
    """The arguments of these operations in the code, and in the functions defined within it."""
    found = [step.argval for step in dis.get_instructions(code) if step.opname in operations]
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            found += instructions(inner, *operations)
    return tuple(dict.fromkeys(found))


def globals_of(function: FunctionType) -> dict[str, Any]:
    """The global variables that a user's function reads or writes. Those of a library do not count."""
    if not is_users(function):
        return {}
    names = instructions(function.__code__, "LOAD_GLOBAL", "STORE_GLOBAL", "LOAD_NAME")
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def cells_of(function: FunctionType) -> dict[str, Any]:
    """The cells of its closure that hold a value, by name."""
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            _ = cell.cell_contents
            cells[name] = cell
    return cells


def members_of(holder: type | ModuleType) -> dict[str, Any]:
    """What a class or a module defines, without Python's own bookkeeping."""

    def counts(name: str, member: Any) -> bool:
        bookkeeping = name.startswith(("__", "_abc_")) or name == "_is_protocol"
        return isinstance(member, FunctionType) or not (
            bookkeeping or isinstance(member, MemberDescriptorType)
        )

    return {name: member for name, member in vars(holder).items() if counts(name, member)}


def reachable(*roots: Any, through_code: bool) -> dict[int, Any]:
    """The objects that the roots hold, by id. ``through_code`` adds what their functions and classes refer to."""
    found: dict[int, Any] = {}
    waiting = list(roots)
    while waiting:
        thing = waiting.pop()
        if type(thing) not in ATOMS and id(thing) not in found:
            found[id(thing)] = thing
            waiting += held_by(thing)
            if through_code:
                waiting += _used_by(thing)
    return found


def held_by(thing: Any) -> list[Any]:
    if isinstance(thing, torch.jit.ScriptModule):
        return [*thing.children(), *thing.parameters(recurse=False), *thing.buffers(recurse=False)]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__self__, thing.__func__]
    held = [vars(thing)] if _has_own_state(thing) else []
    if not is_container(thing):
        return held
    return [*held, *(thing.values() if isinstance(thing, dict) else thing)]


def is_container(thing: Any) -> bool:
    """Whether it is one of Python's own. A subclass that iterates in its own way may compute or import as it does."""
    return getattr(type(thing), "__iter__", None) in _ITERATIONS


def _has_own_state(thing: Any) -> bool:
    """A library's other objects, such as loggers and progress bars, are not ours to wind back."""
    if isinstance(thing, type | ModuleType | FunctionType) or not hasattr(thing, "__dict__"):
        return False
    return isinstance(thing, nn.Module | SimpleNamespace) or is_users(type(thing))


def _used_by(thing: Any) -> list[Any]:
    if isinstance(thing, FunctionType):
        closure = [cell.cell_contents for cell in cells_of(thing).values()]
        return [*closure, *globals_of(thing).values(), thing.__defaults__, thing.__kwdefaults__]
    if isinstance(thing, type | ModuleType):
        return [*members_of(thing).values(), *getattr(thing, "__bases__", ())] if is_users(thing) else []
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    return [thing.fget] if isinstance(thing, property) else [type(thing)]
