"""A hash of everything that defines some objects: values, attributes, and the code and variables of functions.

A pickle would not do. It names an importable function without its code, and equal objects can pickle differently.
"""

import hashlib
import io
import sys
import weakref
from copyreg import dispatch_table
from functools import cached_property
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .dependencies import environment_variables, file_hashes, imported_modules, operations, release
from .references import ATOMS, cells_of, globals_of, instructions, is_users, members_of
from .snapshots import ONE_AT_A_TIME

#: With these, code can reach variables that it does not name.
_DYNAMIC = ("eval", "exec", "globals", "__import__")
_OF_EVERY_LAYER = frozenset(vars(nn.Module()))


class UnidentifiableError(Exception):
    """Something has no contents that could be hashed. The message names it."""


def fingerprint(*, with_libraries: bool = True, **named: Any) -> str:
    """Equal in any process for objects that were made alike, and different if anything in them differs.

    Unless ``with_libraries``, the functions and classes of a library, this package included, count by their names
    alone. Then an upgrade does not change the hash.
    """
    hasher = _Hasher(with_libraries)
    with ONE_AT_A_TIME:
        for name, thing in named.items():
            try:
                hasher.add(name, thing)
            except UnidentifiableError as error:
                raise UnidentifiableError(f"the {name} uses {error}") from None
            except RecursionError:
                raise UnidentifiableError(f"the {name} is nested too deeply") from None
    return hasher.digest.hexdigest()


class _Hasher:
    def __init__(self, with_libraries: bool) -> None:
        self.digest, self._with_libraries = hashlib.sha256(), with_libraries
        # A second visit adds only the number of the first. That ends circles, and shows what is shared.
        self._seen: dict[Any, tuple[int, Any]] = {}

    def add(self, *things: Any) -> None:
        for thing in things:
            kind = type(thing)
            if kind in ATOMS:
                self._text(kind.__name__, repr(thing))
            elif kind is tuple:
                self._text("tuple", len(thing))
                self.add(*thing)
            elif kind in (set, frozenset):
                entries = (fingerprint(with_libraries=self._with_libraries, entry=entry) for entry in thing)
                self._text("set", sorted(entries))
            elif isinstance(thing, np.generic | np.dtype | torch.dtype | torch.device | torch.Size):
                self._text(repr(thing))
            elif isinstance(thing, MethodType):
                self.add("method", thing.__func__, thing.__self__)
            elif isinstance(thing, CodeType):
                arguments = thing.co_argcount, thing.co_kwonlyargcount, thing.co_varnames, thing.co_freevars
                self.add(operations(thing), thing.co_exceptiontable, thing.co_names, arguments)
            elif self._is_new(id(thing), thing):
                self._add_object(thing)

    def _text(self, *parts: Any) -> None:
        self.digest.update(repr(parts).encode())

    def _library(self, module: str, *place: Any) -> tuple[Any, ...]:
        """Where in a library something is defined. An upgrade may move it to another module or line."""
        return (module, *place, release(module)) if self._with_libraries else (module.partition(".")[0],)

    def _is_new(self, key: Any, thing: Any) -> bool:
        if key in self._seen:
            self._text("again", self._seen[key][0])
            return False
        self._seen[key] = len(self._seen), thing
        return True

    def _add_object(self, thing: Any) -> None:
        if type(thing) is list:
            self.add("list", tuple(thing))
        elif type(thing) in (dict, MappingProxyType):
            self.add(tuple(thing.items()))
        elif isinstance(thing, Tensor):
            self._add_tensor(thing)
        elif isinstance(thing, np.ndarray) and not isinstance(thing, np.ma.MaskedArray):
            self._text("array", thing.shape, thing.dtype.descr)
            if thing.dtype.hasobject:
                self.add(thing.tolist())
            else:
                self.digest.update(np.ascontiguousarray(thing).reshape(-1).view(np.uint8).data)
        elif isinstance(thing, nn.Module):
            self._add_layer(thing)
        elif isinstance(thing, FunctionType):
            self._add_function(thing)
        elif isinstance(thing, type):
            self._add_class(thing)
        elif isinstance(thing, ModuleType):
            self._text("module", thing.__name__)
            self.add(
                tuple(sorted(members_of(thing).items())) if is_users(thing) else self._library(thing.__name__)
            )
        else:
            self._add_other(thing)

    def _add_tensor(self, tensor: Tensor) -> None:
        self.add(type(tensor), tensor.requires_grad, tensor.dtype)
        if nn.parameter.is_lazy(tensor):
            return
        if isinstance(tensor, nn.Parameter) and tensor.layout == torch.strided and tensor.numel():
            # Parameters can be tied through their memory alone.
            self._is_new(("memory", tensor.data_ptr()), tensor)
        hooks = (tensor._backward_hooks, getattr(tensor, "_post_accumulate_grad_hooks", None))
        self.add(tuple(tensor.shape), *(tuple((each or {}).values()) for each in hooks), dict(vars(tensor)))
        try:
            values = tensor.detach().cpu().to_dense()
            values = values.dequantize() if values.is_quantized else values.resolve_conj()
            self.digest.update(values.flatten().contiguous().view(torch.uint8).numpy().data)
        except (RuntimeError, TypeError) as error:
            raise UnidentifiableError(f"a tensor whose values cannot be read ({error})") from None

    def _add_layer(self, layer: nn.Module) -> None:
        if isinstance(layer, torch.jit.ScriptModule):
            self.add(layer.save_to_buffer(), tuple(layer.parameters()))
            return
        self.add(type(layer))
        for name, value in sorted(vars(layer).items()):
            # A hook's key is a serial number, which depends on what the process did before.
            is_hooks = name.startswith("_") and "_hooks" in name and isinstance(value, dict)
            # Versions of torch differ in which kinds of hook a layer has room for.
            if not (name in _OF_EVERY_LAYER and not value and name != "training"):
                self.add(name, tuple(value.values()) if is_hooks else value)

    def _add_function(self, function: FunctionType) -> None:
        code = function.__code__
        if hasattr(function, "_torchdynamo_orig_callable"):
            raise UnidentifiableError("torch.compile")
        if is_users(function):
            if dynamic := set(_DYNAMIC) & set(instructions(code, "LOAD_GLOBAL")) - set(function.__globals__):
                raise UnidentifiableError(f"{min(dynamic)}() in {function.__qualname__}")
            self.add(code, imported_modules(function), environment_variables(code), file_hashes(function))
            self.add(tuple(globals_of(function).items()))
        else:
            home = function.__globals__.get("__name__") or function.__module__
            self._text(code.co_qualname, self._library(home, code.co_firstlineno))
            if _is_importable(function) and not hasattr(function, "__wrapped__"):
                return
        self.add(tuple((name, cell.cell_contents) for name, cell in cells_of(function).items()))
        self.add(function.__defaults__, dict(function.__kwdefaults__ or {}), dict(vars(function)))

    def _add_class(self, kind: type) -> None:
        self._text("class", kind.__name__)
        members, bases = sorted(members_of(kind).items()), kind.__bases__
        if not is_users(kind):
            self._text(self._library(kind.__module__))
            if _is_importable(kind) or kind.__module__ == "builtins":
                # A user may have replaced a method, here or in a base class.
                members = [
                    item for base in kind.__mro__ for item in members_of(base).items() if _is_patch(item[1])
                ]
                bases = bases if self._with_libraries else ()
        self.add(bases, tuple(members))

    def _add_other(self, thing: Any) -> None:
        is_stream = isinstance(thing, io.TextIOBase)
        if isinstance(thing, staticmethod | classmethod):
            self.add(type(thing), thing.__func__)
        elif isinstance(thing, property):
            self.add(thing.fget, thing.fset)
        elif isinstance(thing, cached_property):
            self.add(thing.func)
        elif isinstance(thing, weakref.ref):
            self.add("weak", thing())
        elif isinstance(thing, torch.jit.ScriptFunction):
            self.add(thing.save_to_buffer(_extra_files={}))
        elif isinstance(thing, RemovableHandle) or (is_stream and (thing.closed or not thing.readable())):
            # Neither a hook's handle nor a stream that is only written to can affect a result.
            self._text(type(thing).__name__)
        elif hasattr(type(thing), "cache_info") and hasattr(thing, "__wrapped__"):
            self.add(thing.__wrapped__)
        elif type(thing).__name__ in ("getset_descriptor", "_tuplegetter"):
            self._text(type(thing).__name__)
        else:
            self._add_reduced(thing)

    def _add_reduced(self, thing: Any) -> None:
        """Anything else, by the parts that pickle would rebuild it from."""
        try:
            reduce = dispatch_table.get(type(thing))
            parts = reduce(thing) if reduce else thing.__reduce_ex__(4)
        except Exception:
            raise UnidentifiableError(f"a {type(thing).__name__} object") from None
        if isinstance(parts, str):
            home = getattr(thing, "__module__", None) or type(thing).__module__
            self._text(parts, self._library(home))
            return
        build, arguments, state, entries, items = (*parts, None, None, None)[:5]
        self.add(type(thing), build, arguments, tuple(entries or ()), tuple(items or ()))
        self.add(tuple(state.items()) if type(state) is dict else state)


def _is_patch(member: Any) -> bool:
    return isinstance(member, FunctionType) and is_users(member)


def _is_importable(thing: Any) -> bool:
    found: Any = sys.modules.get(thing.__module__)
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is thing
