"""Snapshots of a user's model and loss, which are trained in place and then restored.

A loss or a hook can reach the model through a closure, a global variable or an attribute, and no copy of the
model would be the one that it sees. So the objects themselves are trained, between a snapshot and its return.
"""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .references import cells_of, globals_of, is_container, is_users, members_of, reachable

#: torch's generators and thread count belong to the process, and a lent model to one run at a time.
ONE_AT_A_TIME = threading.RLock()
#: A larger array outside the model is taken for data, which is only read, and its values are not kept.
_LARGEST_STATE = 2**20
_MISSING = object()


class Snapshot:
    """The state of some objects, which can be put back in place.

    With ``everything``, it also covers the variables that their code refers to, such as a counter in a closure.
    """

    def __init__(self, *roots: Any, everything: bool = False) -> None:
        owned = reachable(*roots, through_code=False)
        things = reachable(*roots, through_code=True) if everything else owned
        #: Each one puts a part back, and says whether it had changed.
        self._steps: list[Callable[[], bool]] = []
        for thing in things.values():
            if isinstance(thing, Tensor | np.ndarray):
                self._keep_array(thing, id(thing) in owned or isinstance(thing, nn.Parameter))
            elif is_container(thing) and not isinstance(thing, tuple):
                self._steps.append(partial(refill, thing, _contents(thing)))
            elif isinstance(thing, nn.Module):
                self._keep_layer(thing)
            elif isinstance(thing, FunctionType):
                if everything and is_users(thing):
                    self._keep_variables(thing)
            elif isinstance(thing, type):
                self._keep_attributes(thing, *(members_of(thing) if everything and is_users(thing) else ()))
            elif found := generator_state(thing):
                self._steps.append(partial(_rewind, *found))

    def restore(self) -> bool:
        """Put everything back, and say whether anything had changed."""
        changes = [step() for step in self._steps]
        return any(changes)

    def _keep_attributes(self, holder: Any, *names: str) -> None:
        for name in names:
            self._steps.append(partial(_reset, holder, name, _attribute(holder, name)))

    def _keep_layer(self, layer: nn.Module) -> None:
        # A lazy layer changes its class, and a scripted one keeps its state outside its __dict__.
        self._keep_attributes(layer, "__class__")
        if isinstance(layer, torch.jit.ScriptModule):
            tensors = [*layer.named_parameters(recurse=False), *layer.named_buffers(recurse=False)]
            self._keep_attributes(layer, "training", *dict(tensors))

    def _keep_variables(self, function: FunctionType) -> None:
        for cell in cells_of(function).values():
            self._keep_attributes(cell, "cell_contents")
        for name, value in globals_of(function).items():
            self._steps.append(partial(_reset_global, function.__globals__, name, value))

    def _keep_array(self, array: Any, is_state: bool) -> None:
        if isinstance(array, np.ndarray):
            if array.flags.writeable and array.dtype.kind in "buifc" and array.size <= _LARGEST_STATE:
                self._steps.append(partial(_rewrite_array, array, array.copy()))
            return
        lazy = nn.parameter.is_lazy(array)
        dense = not lazy and array.layout == torch.strided and not array.is_quantized
        keeps_values = dense and (is_state or array.numel() <= _LARGEST_STATE)
        if array.is_leaf and (lazy or dense):
            gradient = None if lazy else array.grad
            self._steps.append(
                partial(_rebind, array, type(array), array.data, array.requires_grad, gradient)
            )
            if gradient is not None:
                self._keep_array(gradient, is_state)
        if keeps_values:
            # An accelerator may have no room for a second copy of the model.
            self._steps.append(partial(_rewrite_tensor, array.data, array.detach().to("cpu", copy=True)))


def generator_state(thing: Any) -> tuple[Callable[[Any], object], Any] | None:
    """If this is a random generator: the function that sets its state, and its present state."""
    if isinstance(thing, np.random.Generator):
        return partial(setattr, thing.bit_generator, "state"), thing.bit_generator.state
    if isinstance(thing, torch.Generator):
        return lambda state: thing.set_state(state.cpu()), thing.get_state()
    if isinstance(thing, np.random.RandomState):
        return thing.set_state, thing.get_state()
    return (thing.setstate, thing.getstate()) if type(thing) is random.Random else None


def _attribute(holder: Any, name: str) -> Any:
    return vars(holder).get(name, _MISSING) if isinstance(holder, type) else getattr(holder, name)


def _reset(holder: Any, name: str, value: Any) -> bool:
    changed = _attribute(holder, name) is not value
    if changed:
        setattr(holder, name, value)
    return changed


def _reset_global(variables: dict[str, Any], name: str, value: Any) -> bool:
    changed = variables.get(name, _MISSING) is not value
    variables[name] = value
    return changed


def _rewind(set_state: Callable[[Any], object], state: Any) -> bool:
    set_state(state)
    return True


def _contents(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def refill(container: Any, contents: list[Any]) -> bool:
    """Give a container these entries, or a dict these keys and then values, and say whether it had others."""
    if list(map(id, _contents(container))) == list(map(id, contents)):
        return False
    container.clear()
    if isinstance(container, dict):
        keys = len(contents) // 2
        for key, value in zip(contents[:keys], contents[keys:], strict=True):
            container[key] = value
    elif isinstance(container, set):
        container.update(contents)
    else:
        container.extend(contents)
    return True


def _rewrite_array(array: np.ndarray, values: np.ndarray) -> bool:
    changed = not np.array_equal(array, values, equal_nan=True)
    if changed:
        array[...] = values
    return changed


def _rebind(tensor: Tensor, kind: type, data: Tensor, trains: bool, gradient: Tensor | None) -> bool:
    """Point a tensor at its own memory again, from which a move, a cast or an assignment takes it."""
    # A tensor that is still lazy has no memory to ask about.
    changed = type(tensor) is not kind or not (
        nn.parameter.is_lazy(tensor) or tensor.data_ptr() == data.data_ptr()
    )
    tensor.grad = None
    tensor.data = data
    tensor.requires_grad, tensor.grad = trains, gradient
    if type(tensor) is not kind:
        tensor.__class__ = kind
    return changed


def _rewrite_tensor(data: Tensor, values: Tensor) -> bool:
    changed = bool((data.cpu() != values).any())
    if changed:
        with torch.inference_mode(data.is_inference()):
            data.copy_(values.to(data.device))
    return changed


@contextmanager
def restored(*roots: Any, everything: bool = False) -> Iterator[None]:
    """Whatever the block does to these objects is undone at its end, also if it fails."""
    snapshot = Snapshot(*roots, everything=everything)
    try:
        yield
    finally:
        snapshot.restore()
