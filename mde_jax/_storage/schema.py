"""What a stored emulator holds, and the one map between that and the modules.

A file is a tree of records, each a tag and named fields. It can name no class or function but
those listed here, so it can run nothing else. Tags and fields are the format: a module or an
attribute that is renamed changes only the right-hand side. Any other change needs a new version,
and a step in `migrations`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._conditioning import Covectors, Inputs, Mechanism, Noise, Plan, Rule
from .._emulator import (
    Correction,
    Correlation,
    Emulator,
    ErrorBars,
    HeldOut,
    Model,
    Modes,
    OutputTerm,
    Transform,
    Windows,
)
from .._priors import (
    Constant,
    Exponential,
    Fixed,
    Function,
    LinearPrior,
    Matern,
    ODEPrior,
    SquaredExponential,
    Stores,
)
from .._runs import Runs, unit_in
from ..models import logspm


class Record(NamedTuple):
    """`fields` lists the stored names, as `name=attribute` where the module's differs."""

    module: type
    fields: str
    on_host: bool = False  # its arrays stay NumPy's, in float64

    @property
    def attributes(self) -> dict[str, str]:
        return {pair.split("=")[0]: pair.split("=")[-1] for pair in self.fields.split()}


RECORDS = {
    "emulator": Record(Emulator, "runs model=_model held_out=_held_out choices=_choices"),
    "runs": Record(
        Runs,
        "params outputs times forcing bounds start param_names output_names forcing_names "
        "run_names time_unit time_origin calendar output_units forcing_units",
        on_host=True,
    ),
    "held_out": Record(HeldOut, "mean std", on_host=True),
    "model": Record(
        Model, "inputs prior plan stores mechanism corrections weights error_bars softness"
    ),
    "inputs": Record(
        Inputs,
        "params forcing steps centre radius knee forcing_centre forcing_scale decay logged even "
        "flat",
    ),
    # Priors and couplings
    "linear_prior": Record(LinearPrior, "parts constants"),
    "ode_prior": Record(ODEPrior, "vector_field observe initial reference constants substeps"),
    "constant": Record(Constant, "value lower upper"),
    "fixed": Record(Fixed, "value"),
    "function": Record(Function, "function"),
    "stores": Record(
        Stores, "values slopes curvature forcing_floor forcing_scale output_floor output_scale"
    ),
    "exponential": Record(Exponential, "length_scales"),
    "squared_exponential": Record(SquaredExponential, "length_scales"),
    "matern": Record(Matern, "length_scales order"),
    # Conditioning through the states
    "plan": Record(Plan, "rule balance reach steady degrees"),
    "rule": Record(Rule, "order levels halvings squarings"),
    "mechanism": Record(Mechanism, "noise covectors output_covectors present log_likelihood"),
    "noise": Record(
        Noise, "coupling bend mixing matrix output_coupling output_variance sharpness nugget floor"
    ),
    "covectors": Record(Covectors, "values nodes"),
    # Corrections at the output
    "correction": Record(Correction, "transform shifts centre spread terms weights on_prior"),
    "transform": Record(Transform, "size curved power"),
    "output_term": Record(
        OutputTerm,
        "layout bend directions distances weights averaging slopes design whiten nugget scales",
    ),
    "windows": Record(Windows, "steps outputs"),
    "modes": Record(Modes, "shapes"),
    # Error bars
    "error_bars": Record(ErrorBars, "scale floor level base relative response correlation"),
    "correlation": Record(Correlation, "loadings remainder memory"),
}
_TAGS = {record.module: tag for tag, record in RECORDS.items()}


def _functions() -> dict[str, Any]:
    """Those of the built-in priors."""
    linear, ode = logspm.linear_prior(), logspm.ode_prior()
    parts: dict[str, Any] = {name: linear.parts[name] for name in ("drift", "source", "readout")}
    parts |= {"vector_field": ode.vector_field, "observe": ode.observe}
    return {f"logspm.{name}": part.function for name, part in parts.items()}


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
    if (tag := _TAGS.get(type(node))) is not None:
        fields = {
            field: encode(getattr(node, attribute), f"{name}.{field}", arrays)
            for field, attribute in RECORDS[tag].attributes.items()
        }
        return {"module": tag, "fields": fields}
    for tag, function in _functions().items():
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
        return _functions()[node["function"]]
    record = RECORDS[node["module"]]
    module, fields = object.__new__(record.module), node["fields"]
    if record.module is Runs:
        fields = _runs_defaults(fields) | fields
    for field, attribute in record.attributes.items():
        object.__setattr__(module, attribute, decode(fields[field], arrays, record.on_host))
    return module


def _runs_defaults(fields: dict[str, Any]) -> dict[str, Any]:
    """For the fields that the first files lack."""
    units = {f"{x}_units": list(map(unit_in, fields[f"{x}_names"])) for x in ("output", "forcing")}
    return {"calendar": "standard", **units}
