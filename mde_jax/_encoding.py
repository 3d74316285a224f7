"""An emulator's modules as JSON and named arrays.

A file names modules and functions only by the tags listed here, so it can run nothing else.
The tags and the modules' field names are the stored format: to change one, raise the version
in `_storage` and migrate.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ._correction import Correction, Transform
from ._coupling import Exponential, Matern, SquaredExponential
from ._discretise import Rule
from ._emulation import Covectors, Plan
from ._emulator import Emulator, HeldOut
from ._error_bars import Correlation, ErrorBars
from ._filter import Noise
from ._inputs import Inputs
from ._mechanism import Mechanism
from ._model import Model
from ._ode_prior import ODEPrior
from ._output_term import Modes, OutputTerm, Windows
from ._prior import Constant, Fixed, Function, LinearPrior
from ._runs import Runs
from ._stores import Stores
from .models import logspm

_MODULES: dict[str, type] = {
    "constant": Constant,
    "correction": Correction,
    "correlation": Correlation,
    "covectors": Covectors,
    "emulator": Emulator,
    "error_bars": ErrorBars,
    "exponential": Exponential,
    "fixed": Fixed,
    "function": Function,
    "held_out": HeldOut,
    "inputs": Inputs,
    "linear_prior": LinearPrior,
    "matern": Matern,
    "mechanism": Mechanism,
    "model": Model,
    "modes": Modes,
    "noise": Noise,
    "ode_prior": ODEPrior,
    "output_term": OutputTerm,
    "plan": Plan,
    "rule": Rule,
    "runs": Runs,
    "squared_exponential": SquaredExponential,
    "stores": Stores,
    "transform": Transform,
    "windows": Windows,
}
_FUNCTIONS = {
    "logspm.drift": logspm._drift,
    "logspm.source": logspm._source,
    "logspm.readout": logspm._readout,
    "logspm.vector_field": logspm._vector_field,
    "logspm.observe": logspm._observe,
}
_ON_HOST = (Runs, HeldOut)  # these stay NumPy arrays, in float64
_MODULE_TAGS = {module: tag for tag, module in _MODULES.items()}


class NotBuiltInError(TypeError):
    """The tree holds a class or function of the user's."""


def encode(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for `node`; its arrays go into `arrays`, named by their paths."""
    if node is None or type(node) in (bool, int, float, str):
        return node
    if eqx.is_array(node):
        arrays[name] = np.asarray(node)
        return {"array": name}
    if isinstance(node, tuple):
        return [encode(item, f"{name}.{index}", arrays) for index, item in enumerate(node)]
    if isinstance(node, dict):
        items = enumerate(node.items())
        return {"dict": {key: encode(item, f"{name}.{i}", arrays) for i, (key, item) in items}}
    if type(node) in _MODULE_TAGS:
        keys = {field.name: field.name.lstrip("_") for field in dataclasses.fields(node)}
        fields = {key: encode(getattr(node, f), f"{name}.{key}", arrays) for f, key in keys.items()}
        return {"module": _MODULE_TAGS[type(node)], "fields": fields}
    for tag, function in _FUNCTIONS.items():
        if node is function:
            return {"function": tag}
    raise NotBuiltInError(name)


def decode(node: Any, arrays: dict[str, np.ndarray], on_host: bool = False) -> Any:
    if isinstance(node, list):
        return tuple(decode(item, arrays, on_host) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]] if on_host else jax.device_put(arrays[node["array"]])
    if "dict" in node:
        return {key: decode(item, arrays, on_host) for key, item in node["dict"].items()}
    if "function" in node:
        return _FUNCTIONS[node["function"]]
    kind = _MODULES[node["module"]]
    module = object.__new__(kind)
    for field in dataclasses.fields(kind):
        value = decode(node["fields"][field.name.lstrip("_")], arrays, kind in _ON_HOST)
        object.__setattr__(module, field.name, value)
    return module
