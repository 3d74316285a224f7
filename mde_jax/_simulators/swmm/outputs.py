"""What SWMM reports for nodes, links, subcatchments and the whole system, and in which units."""

from collections import Counter
from fnmatch import fnmatchcase
from typing import NamedTuple

from ..._base import Settings
from .coordinates import Point, element_coordinates
from .model import Model

# In the order of the engine's output file, where the pollutants follow. Each with its quantity.
_VARIABLES = {
    "node": "invert_depth:length hydraulic_head:length ponded_volume:volume lateral_inflow:flow "
    "total_inflow:flow flooding_losses:flow",
    "link": "flow_rate:flow flow_depth:length flow_velocity:speed flow_volume:volume capacity:",
    "subcatchment": "rainfall:hourly snow_depth:depth evap_loss:daily infil_loss:hourly "
    "runoff_rate:flow gw_outflow_rate:flow gw_table_elev:length soil_moisture:",
    "system": "air_temp:temperature rainfall:hourly snow_depth:depth evap_infil_loss:hourly "
    "runoff_flow:flow dry_weather_inflow:flow gw_inflow:flow rdii_inflow:flow direct_inflow:flow "
    "total_lateral_inflow:flow flood_losses:flow outfall_flows:flow volume_stored:volume "
    "evap_rate:daily ptnl_evap_rate:daily",
}
_USUAL = {"node": "total_inflow", "link": "flow_rate", "subcatchment": "runoff_rate"}
_UNITS = {
    "length": ("ft", "m"),
    "volume": ("ft3", "m3"),
    "speed": ("ft/s", "m/s"),
    "depth": ("in", "mm"),
    "hourly": ("in/h", "mm/h"),
    "daily": ("in/d", "mm/d"),
    "temperature": ("degF", "degC"),
}
_SPELLINGS = {
    **{"CFS": "ft3/s", "GPM": "gal/min", "MGD": "Mgal/d", "CMS": "m3/s", "LPS": "L/s"},
    **{"MLD": "ML/d", "MG/L": "mg/L", "UG/L": "ug/L", "#/L": "count/L"},
}


class Output(NamedTuple):
    """Stored campaigns hold a digest of the first five."""

    name: str
    kind: str
    element: str
    variable: str
    factor: float
    code: int
    unit: str | None


def read_outputs(settings: Settings, model: Model) -> tuple[list[Output], dict[str, Point]]:
    """The outputs and, if a pattern makes them a field, the coordinates of those on the map."""
    outputs, is_field = [], False
    for name, table in settings.tables("outputs"):
        found = _outputs_of(name, table, model)
        outputs += found
        is_field |= found[0].name != name
    for name, uses in Counter(output.name for output in outputs).most_common(1):
        if uses > 1:
            raise settings.table("outputs").error(f"two outputs are called {name!r}. Rename one.")
    kinds = {output.kind for output in outputs if output.element and is_field}
    maps = {kind: element_coordinates(model, kind) for kind in kinds}
    places = ((x.name, maps.get(x.kind, {}).get(x.element.upper())) for x in outputs)
    return outputs, {name: point for name, point in places if point}


def _outputs_of(name: str, table: Settings, model: Model) -> list[Output]:
    kind = table.one_of(*_VARIABLES)
    quantities = dict(entry.split(":") for entry in _VARIABLES[kind].split())
    units = {variable: model_unit(model, quantity) for variable, quantity in quantities.items()}
    if kind == "system":
        table.allow("system", "factor", "unit")
        elements, variable = {name: ""}, table.choice("system", list(units))
    else:
        table.allow(kind, "variable", "factor", "unit")
        elements = _elements(name, table, model, kind)
        variable = _variable(table, model, kind, units)
    factor = table.get("factor", float, 1.0)
    unit = table.get("unit", str, units[variable] if factor == 1 else None)
    code = list(units).index(variable)
    return [Output(x, kind, each, variable, factor, code, unit) for x, each in elements.items()]


def _elements(name: str, table: Settings, model: Model, kind: str) -> dict[str, str]:
    """By the names of their outputs: `name` for one element, and "depth J1" for each of several."""
    if not isinstance(table.content[kind], list):
        text = table.get(kind, str)
        if not {"*", "?"} & set(text) or model.find(kind, text):
            return {name: model.element(kind, text)[0].text}
    known = {row[0].text.upper(): row[0].text for row in model.elements(kind)}
    chosen = []
    for text in table.get_list(kind):
        if text.upper() in known:
            chosen.append(known[text.upper()])
            continue
        pattern = text.upper().replace("[", "[[]")  # a bracket may be part of a name
        matches = [element for upper, element in known.items() if fnmatchcase(upper, pattern)]
        if not matches:
            raise table.error(f"no {kind} of {model.name} matches {text!r}. Check the name.")
        chosen += matches
    if not chosen:
        raise table.error(f'`{kind}` is empty. List some, or give "*" for all.')
    return {f"{name} {element}": element for element in chosen}


def _variable(table: Settings, model: Model, kind: str, units: dict[str, str | None]) -> str:
    """Adds the pollutants to `units`."""
    is_off = model.ignores("QUALITY")
    pollutants = {}
    for index, row in enumerate([] if is_off else model.rows("POLLUTANTS")):
        pollutants[row[0].text] = f"pollut_conc_{index}"
        units[f"pollut_conc_{index}"] = _SPELLINGS.get(row[-1 if len(row) < 2 else 1].text.upper())
    asked = table.get("variable", str, _USUAL[kind]).strip()
    usual = asked.lower().replace(" ", "_")
    by_name = {name.upper(): variable for name, variable in pollutants.items()}
    if variable := usual if usual in units else by_name.get(asked.upper()):
        return variable
    names = ", ".join([*(name for name in units if name not in by_name.values()), *pollutants])
    note = "" if pollutants else f" {model.name} simulates no pollutants."
    raise table.error(f"`variable` is {asked!r}; use one of {names}.{note}")


def model_unit(model: Model, quantity: str) -> str | None:
    if quantity == "flow":
        return _SPELLINGS.get(model.option("FLOW_UNITS", "CFS"))
    return _UNITS[quantity][model.is_metric] if quantity else None
