"""Format 3, which held every kind of emulator in one record, as records of format 4."""

from functools import partial
from typing import Any

import numpy as np

from .records import Arrays, Fields, record, rewritten, stored

_UNBOUNDED = 1e30  # a training range that no forcing leaves


def upgraded(content: Any, arrays: Arrays) -> Any:
    return rewritten(content, partial(_record, arrays))


def _record(arrays: Arrays, tag: str, fields: Fields) -> Fields | None:
    if tag == "inputs" and fields["seen"] is None:
        decay, scale = (arrays[fields[name]["array"]] for name in ("decay", "forcing_scale"))
        ones = np.ones((1 + decay.shape[1]) * len(scale), decay.dtype)
        seen = stored(np.stack([-ones, ones]) * _UNBOUNDED, arrays)
        return record(tag, **fields | {"seen": seen})
    if tag not in ("model", "first_model"):
        return None
    dtype = arrays[fields["inputs"]["fields"]["steps"]["array"]].dtype
    weights = np.ones(1, dtype) if fields["weights"] is None else arrays[fields["weights"]["array"]]
    design, forced = fields["design_bars"], fields["forced_bars"]
    if not (design or forced):
        method, uncertainty = _prior(fields, weights[0], arrays), record("exact_posterior")
    elif tag == "model":
        method, uncertainty = _method(fields, weights, arrays), _uncertainty(fields, arrays)
    else:
        method = record(
            "first_method",
            prior=_prior(fields, dtype.type(1), arrays),
            stores=fields["stores"],
            corrections=fields["corrections"],
            weights=stored(weights, arrays),
        )
        uncertainty = record("first_uncertainty", **forced["fields"] | design["fields"])
    shared = {name: fields[name] for name in ("inputs", "limits")}
    return record("predictor", method=method, uncertainty=uncertainty, **shared)


def _prior(model: Fields, weight: Any, arrays: Arrays) -> Fields | None:
    """The given prior, conditioned or not. A prior of the user's own is not in the file."""
    if model["plan"] is None:
        return None
    system = record("prior_mean", prior=model["prior"], plan=model["plan"])
    if model["mechanism"] is None:
        return system
    weight = stored(np.array(weight), arrays)
    return record("mechanistic", system=system, conditioning=model["mechanism"], weight=weight)


def _method(model: Fields, weights: np.ndarray, arrays: Arrays) -> Fields | None:
    prior, networks = _prior(model, weights[0], arrays), model["learnt"]
    method = prior or networks
    if prior and networks:
        method = record("hybrid", mechanistic=prior, networks=networks)
    if members := model["corrections"]:
        shares = stored(weights[-len(members) :], arrays)
        found = record(
            "output_gp", members=members, weights=shares, mean_function=model["response"]
        )
        if model["shortcut"] is not None:
            found = record("distilled_gp", exact=found, surrogate=model["shortcut"])
        method = found if method is None else record("blend", mechanism=method, processes=found)
    if model["added"] is not None:
        method = record("added_runs", base=method, **model["added"]["fields"])
    return method


def _uncertainty(model: Fields, arrays: Arrays) -> Fields | None:
    design, forced = model["design_bars"], model["forced_bars"]
    if design is not None and design["fields"]["powers"] is None:
        zeros = 0 * arrays[design["fields"]["floor"]["array"]]
        pair = np.stack([zeros, zeros])
        neutral = {"pedestals": 1 + pair, "powers": pair, "crest": zeros}
        design["fields"] |= {name: stored(array, arrays) for name, array in neutral.items()}
    if design is not None:
        zeros = 0 * arrays[design["fields"]["scale"]["array"]]
        design["fields"]["surrogate_error"] = stored(zeros, arrays)
    if design is None or forced is None:
        return design or forced
    response = forced["fields"]["response"]
    return record("shared_forcing", design=design, forced=forced, response=response)
