"""Which of a model's results a measured series is, by its heading and its unit."""

import re

import numpy as np

from ..._files import Gauge
from ..._runs import factor, is_like, without_unit
from .model import Model

# A unit that each quantity may have, the words for it, and its variable at each kind of element.
_QUANTITIES = (
    ("m/s", "velocity|speed|vel", {"link": "flow_velocity"}),
    (
        "m",
        "level|depth|stage|head|elevation|h",
        {"node": "invert_depth", "link": "flow_depth", "subcatchment": "gw_table_elev"},
    ),
    (
        "m3/s",
        "flow|discharge|inflow|runoff|q",
        {"link": "flow_rate", "node": "total_inflow", "subcatchment": "runoff_rate"},
    ),
)


def output_for(model: Model, gauge: Gauge) -> tuple[str, dict[str, object]] | None:
    """The output's name and its keys in a job file, if the heading names an element."""
    name, variables = without_unit(gauge.name), _variables(model, gauge)
    if model.ignores("ROUTING"):
        variables = {kind: x for kind, x in variables.items() if kind == "subcatchment"}
    # The longest part of the heading first: "J1" is also a part of "J1-2 flow".
    for part in sorted(_parts(name), key=len, reverse=True):
        for kind, variable in variables.items():
            if (row := model.find(kind, part)) is None:
                continue
            if variable == "invert_depth" and _is_head(model, row[1].text, gauge):
                variable = "hydraulic_head"
            return name, {kind: row[0].text, "variable": variable}
    return None


def _variables(model: Model, gauge: Gauge) -> dict[str, str]:
    words = re.findall(r"[^\W_]+", f"{without_unit(gauge.name)} {gauge.heading}".upper())
    for row in model.rows("POLLUTANTS"):
        if row[0].text.upper() in words:
            return dict.fromkeys(("link", "node", "subcatchment"), row[0].text)
    for unit, _, variables in _QUANTITIES:
        if gauge.unit and is_like(gauge.unit, unit):
            return variables
    for _, names, variables in _QUANTITIES:
        if set(names.upper().split("|")) & set(words):
            return variables
    return _QUANTITIES[-1][2]


def _parts(name: str) -> list[str]:
    """Each run of whole words."""
    pieces = re.split(r"([\W_]+)", name[:200])
    spans = range(0, len(pieces), 2)
    return [name, *("".join(pieces[a : b + 1]) for a in spans for b in spans if a <= b)]


def _is_head(model: Model, invert: str, gauge: Gauge) -> bool:
    """Whether a level counts from the datum: its low values are nearer the invert than 0."""
    if re.search(r"(?i)\b(head|elevation|elev|m?aod|m?asl)\b", f"{gauge.name} {gauge.heading}"):
        return True
    scale = factor(gauge.unit, "m" if model.is_metric else "ft") if gauge.unit else 1.0
    lowest = (
        np.quantile(gauge.values, 0.05) * np.nan_to_num(scale, nan=1.0) if len(gauge.values) else 0
    )
    return bool(abs(float(invert)) > 1 and abs(lowest - float(invert)) < abs(lowest))
