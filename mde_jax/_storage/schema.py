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

from .._blend import Blend, Hybrid, WithAddedRuns
from .._emulator import Emulator, HeldOut
from .._fields import (
    FieldBlend,
    FieldBlendUncertainty,
    FieldKernel,
    HiddenLayer,
    KernelMixture,
    MixtureUncertainty,
    ReadOut,
    ReadOutUncertainty,
    Selection,
    SelectionUncertainty,
)
from .._interface import Correlation, DesignInputs, Limits, Predictor
from .._mechanistic import (
    Conditioning,
    Covectors,
    ExactPosterior,
    Mechanistic,
    Noise,
    PriorMean,
    Rule,
    StepPlan,
)
from .._output_gp import (
    Components,
    DistilledGP,
    GroupedGP,
    IncrementTransform,
    OutputGP,
    PowerTransform,
    TransformedGP,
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
)
from .._recurrent import (
    ConservingStores,
    DeadTime,
    Family,
    FeedbackStores,
    LeakyStores,
    Recurrent,
    ResidualProcess,
    StateSpace,
    Student,
)
from .._runs import Runs
from .._surrogates import CorrectedSurrogate, LayeredSurrogate, RadialSurrogate
from .._uncertainty import DesignUncertainty, ForcedUncertainty, Scatter, SharedForcingUncertainty
from ..models import logspm
from .migrations import RETIRED_RECORDS


class StoredType(NamedTuple):
    """`fields` lists the stored names, as `name=attribute` where the module's differs."""

    module: type
    fields: str
    on_host: bool = False  # its arrays stay NumPy's, in float64
    unstored: str = ""  # attributes that are None after loading
    optional: str = ""  # fields that are None if a record lacks them

    @property
    def attributes(self) -> dict[str, str]:
        return {pair.split("=")[0]: pair.split("=")[-1] for pair in self.fields.split()}


_NETWORK = "centres slopes relevance bend=warping matrices vectors layout spun_up"
RECORDS = {
    "emulator": StoredType(
        Emulator,
        "runs model=_predictor held_out=_held_out choices=_choices quick=_quick",
        unstored="_original _known_support",
    ),
    "runs": StoredType(
        Runs,
        "params outputs times forcing bounds start param_names output_names forcing_names "
        "run_names time_unit time_origin calendar output_units forcing_units scales levels "
        "coordinates failed_params",
        on_host=True,
        optional="coordinates failed_params",
    ),
    "held_out": StoredType(HeldOut, "mean std", on_host=True),
    "predictor": StoredType(Predictor, "inputs method uncertainty limits"),
    "inputs": StoredType(
        DesignInputs,
        "params forcing steps centre radius knee forcing_centre forcing_scale decay "
        "seen=training_range logged even flat code coordinates",
    ),
    "limits": StoredType(Limits, "lower upper softness directions lasting"),
    # Priors and couplings
    "linear_prior": StoredType(LinearPrior, "parts constants"),
    "ode_prior": StoredType(ODEPrior, "vector_field observe initial reference constants substeps"),
    "constant": StoredType(Constant, "value lower upper"),
    "fixed": StoredType(Fixed, "value"),
    "function": StoredType(Function, "function"),
    "exponential": StoredType(Exponential, "length_scales"),
    "squared_exponential": StoredType(SquaredExponential, "length_scales"),
    "matern": StoredType(Matern, "length_scales order"),
    # The paper's emulator
    "mechanistic": StoredType(Mechanistic, "system conditioning weight"),
    "prior_mean": StoredType(PriorMean, "prior plan"),
    "plan": StoredType(StepPlan, "rule balance reach steady degrees"),
    "rule": StoredType(Rule, "order levels halvings squarings"),
    "mechanism": StoredType(
        Conditioning, "noise covectors output_covectors present log_likelihood"
    ),
    "noise": StoredType(
        Noise,
        "coupling bend=warping mixing matrix output_coupling output_variance sharpness nugget "
        "floor",
    ),
    "covectors": StoredType(Covectors, "values nodes"),
    # Recurrent networks
    "learnt": StoredType(
        Recurrent,
        "families residuals origin summed places window dead_times student",
        optional="dead_times student",
    ),
    "student": StoredType(Student, "family steps"),
    "dead_time": StoredType(DeadTime, "coefficients before column is_logarithmic longest"),
    "family": StoredType(Family, "networks centre scale level size share lasting_share columns"),
    "residuals": StoredType(
        ResidualProcess, "decay level size metric anchors=inducing_points covectors"
    ),
    "leaky_stores": StoredType(LeakyStores, _NETWORK),
    "conserving_stores": StoredType(ConservingStores, _NETWORK),
    "feedback_stores": StoredType(FeedbackStores, _NETWORK),
    "state_space": StoredType(StateSpace, _NETWORK),
    # Gaussian processes on the outputs
    "output_gp": StoredType(OutputGP, "members weights mean_function"),
    "distilled_gp": StoredType(DistilledGP, "exact surrogate"),
    "correction": StoredType(
        TransformedGP, "transform shifts centre spread terms weights on_prior=on_residuals"
    ),
    "transform": StoredType(PowerTransform, "size curved power"),
    "increments": StoredType(IncrementTransform, "directions least size"),
    "output_term": StoredType(
        GroupedGP,
        "layout bend=warping directions distances weights slopes product tilt=amplitude_slopes "
        "design whiten nugget scales freedom=options",
    ),
    "windows": StoredType(Windows, "steps outputs"),
    "modes": StoredType(Components, "shapes=components"),
    "tabulated": StoredType(RadialSurrogate, "metric distances weights trend shapes=components"),
    "layered": StoredType(LayeredSurrogate, "layers shapes=components"),
    "corrected_surrogate": StoredType(CorrectedSurrogate, "base correction components"),
    # Blends
    "blend": StoredType(Blend, "mechanism processes"),
    "hybrid": StoredType(Hybrid, "mechanistic networks"),
    "added_runs": StoredType(WithAddedRuns, "base units histories covectors present"),
    # Fields
    "kernel_mixture": StoredType(
        KernelMixture, "kernels design whiten middle usual centre shares anomalies places"
    ),
    "field_kernel": StoredType(
        FieldKernel, "warping smooth rough directions amplitude slopes roughness product nugget"
    ),
    "read_out": StoredType(ReadOut, "pilots memories before layer weights level"),
    "hidden_layer": StoredType(HiddenLayer, "centre scale matrix offset"),
    "field_blend": StoredType(FieldBlend, "read_out mixture"),
    "selection": StoredType(Selection, "whole surrogate columns"),
    "mixture_uncertainty": StoredType(MixtureUncertainty, "scale correlation power"),
    "read_out_uncertainty": StoredType(
        ReadOutUncertainty, "pilots level factors passed_on patterns pattern_memory memory"
    ),
    "field_blend_uncertainty": StoredType(FieldBlendUncertainty, "design forced"),
    "selection_uncertainty": StoredType(SelectionUncertainty, "whole limits columns"),
    # Uncertainty
    "exact_posterior": StoredType(ExactPosterior, ""),
    "design_bars": StoredType(
        DesignUncertainty,
        "scale floor disputed=ensemble pedestals powers crest=peak_inflation scatter correlation "
        "surrogate_error",
    ),
    "forced_bars": StoredType(
        ForcedUncertainty,
        "level size base relative abrupt disputed=ensemble novel=extrapolating "
        "memory=correlation_time growth checked output_range",
        optional="growth checked output_range",
    ),
    "shared_forcing": StoredType(SharedForcingUncertainty, "design forced response"),
    "scatter": StoredType(Scatter, "size pedestal power"),
    "correlation": StoredType(Correlation, "loadings remainder memory"),
    **{tag: StoredType(module, fields) for tag, (module, fields) in RETIRED_RECORDS.items()},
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


def _narrowed(array: np.ndarray) -> np.ndarray:
    """In float32, if that loses nothing."""
    if array.dtype != np.float64:
        return array
    with np.errstate(over="ignore"):
        single = array.astype(np.float32)
    return single if np.array_equal(single, array) else array


def encode(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for `node`; its arrays go into `arrays`, named by their paths."""
    if node is None or type(node) in (bool, int, float, str):
        return node
    if eqx.is_array(node):
        arrays[name] = _narrowed(np.asarray(node))
        return {"array": name} | ({} if arrays[name].dtype == node.dtype else {"float64": True})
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
        array = arrays[node["array"]]
        array = array.astype(np.float64) if node.get("float64") else array
        return array if on_host else jax.device_put(array)
    if "dict" in node:
        return {key: decode(item, arrays, on_host) for key, item in node["dict"].items()}
    if "function" in node:
        return _functions()[node["function"]]
    record = RECORDS[node["module"]]
    module = object.__new__(record.module)
    fields = dict.fromkeys(record.optional.split()) | node["fields"]
    for attribute in record.unstored.split():
        object.__setattr__(module, attribute, None)
    for field, attribute in record.attributes.items():
        object.__setattr__(module, attribute, decode(fields[field], arrays, record.on_host))
    return module
