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
    AddedRuns,
    Clusters,
    Correction,
    Correlation,
    DesignBars,
    Emulator,
    Family,
    ForcedBars,
    HeldOut,
    Layered,
    Learnt,
    Limits,
    Model,
    Modes,
    OutputTerm,
    Residuals,
    Scatter,
    Tabulated,
    Transform,
    Windows,
)
from .._priors import (
    ConservingStores,
    Constant,
    Exponential,
    FeedbackStores,
    Fixed,
    Function,
    LeakyStores,
    LinearPrior,
    Matern,
    ODEPrior,
    SquaredExponential,
)
from .._runs import Runs
from ..models import logspm
from .migrations.first import FirstModel, FirstTerm
from .migrations.first_stores import FirstStores


class Record(NamedTuple):
    """`fields` lists the stored names, as `name=attribute` where the module's differs."""

    module: type
    fields: str
    on_host: bool = False  # its arrays stay NumPy's, in float64
    unstored: str = ""  # attributes that are None after loading

    @property
    def attributes(self) -> dict[str, str]:
        return {pair.split("=")[0]: pair.split("=")[-1] for pair in self.fields.split()}


_MODEL = (
    "inputs prior plan mechanism learnt corrections weights response shortcut design_bars "
    "forced_bars limits added"
)
_TERM = (
    "layout bend directions distances weights slopes product tilt design whiten nugget scales "
    "freedom"
)
_NETWORK = "centres slopes relevance bend matrices vectors layout spun_up"
RECORDS = {
    "emulator": Record(
        Emulator,
        "runs model=_model held_out=_held_out choices=_choices quick=_quick",
        unstored="_original",
    ),
    "runs": Record(
        Runs,
        "params outputs times forcing bounds start param_names output_names forcing_names "
        "run_names time_unit time_origin calendar output_units forcing_units scales levels",
        on_host=True,
    ),
    "held_out": Record(HeldOut, "mean std", on_host=True),
    "model": Record(Model, _MODEL),
    "inputs": Record(
        Inputs,
        "params forcing steps centre radius knee forcing_centre forcing_scale decay seen logged "
        "even flat code coordinates",
    ),
    "limits": Record(Limits, "lower upper softness directions lasting"),
    # Priors and couplings
    "linear_prior": Record(LinearPrior, "parts constants"),
    "ode_prior": Record(ODEPrior, "vector_field observe initial reference constants substeps"),
    "constant": Record(Constant, "value lower upper"),
    "fixed": Record(Fixed, "value"),
    "function": Record(Function, "function"),
    "exponential": Record(Exponential, "length_scales"),
    "squared_exponential": Record(SquaredExponential, "length_scales"),
    "matern": Record(Matern, "length_scales order"),
    # The learnt mechanism
    "learnt": Record(Learnt, "families residuals origin summed places window"),
    "family": Record(Family, "networks centre scale level size share lasting_share columns"),
    "residuals": Record(Residuals, "decay level size metric anchors covectors"),
    "leaky_stores": Record(LeakyStores, _NETWORK),
    "conserving_stores": Record(ConservingStores, _NETWORK),
    "feedback_stores": Record(FeedbackStores, _NETWORK),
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
    "output_term": Record(OutputTerm, _TERM),
    "tabulated": Record(Tabulated, "metric distances weights trend shapes"),
    "layered": Record(Layered, "layers shapes"),
    "added_runs": Record(AddedRuns, "units histories covectors present"),
    "clusters": Record(Clusters, "groups"),
    "windows": Record(Windows, "steps outputs"),
    "modes": Record(Modes, "shapes"),
    # Error bars
    "design_bars": Record(
        DesignBars, "scale floor disputed pedestals powers crest scatter correlation"
    ),
    "forced_bars": Record(
        ForcedBars, "level size base relative abrupt disputed novel response memory"
    ),
    "scatter": Record(Scatter, "size pedestal power"),
    "correlation": Record(Correlation, "loadings remainder memory"),
    # What came from format 1
    "first_model": Record(FirstModel, f"{_MODEL} stores"),
    "first_term": Record(FirstTerm, f"{_TERM} averaging recent"),
    "first_stores": Record(
        FirstStores, "values slopes curvature forcing_floor forcing_scale output_floor output_scale"
    ),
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
    for attribute in record.unstored.split():
        object.__setattr__(module, attribute, None)
    for field, attribute in record.attributes.items():
        object.__setattr__(module, attribute, decode(fields[field], arrays, record.on_host))
    return module
