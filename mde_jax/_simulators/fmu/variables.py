"""The variables of an FMU that a job file names."""

from collections.abc import Iterator
from typing import NamedTuple

from ..._base import Settings
from .description import Description, Variable


class FmuOutput(NamedTuple):
    """The variable times `scale`, plus `offset`, is in `unit`."""

    variable: Variable
    unit: str
    scale: float = 1.0
    offset: float = 0.0


def settable(model: Description, name: str) -> Variable:
    variable = model.variable(name)
    if not variable.is_settable:
        raise ValueError(
            f"{model.path.name} does not let {name!r} be set, since it is computed, constant or "
            "structural. Name a parameter, or export the model with this one free."
        )
    return variable


def read_parameters(
    settings: Settings, model: Description
) -> tuple[dict[str, Variable], dict[str, tuple[float, float]]]:
    """Each parameter's variable, and the ranges that are given."""
    variables, ranges = {}, {}
    for name, variable, entry in _entries(settings, "parameters", model, "range"):
        variables[name] = settable(model, variable.name)
        if "range" not in entry.content:
            continue
        ends = entry.get_list("range", float)
        if len(ends) != 2 or not ends[0] <= ends[1]:
            raise entry.error("give `range` as a lower and an upper end: [0.5, 2].")
        if ends[0] < variable.lower or ends[1] > variable.upper:
            raise entry.error(
                f"the FMU allows {variable.lower:g} to {variable.upper:g}. Narrow the `range`."
            )
        ranges[name] = ends[0], ends[1]
    return variables, ranges


def read_values(settings: Settings, model: Description) -> list[tuple[Variable, float | str]]:
    """What is set to the same value in every run."""
    table = settings.table("values") if "values" in settings.content else None
    values = []
    for name, value in table.content.items() if table else ():
        if not isinstance(value, str | int | float):
            raise settings.error(
                f"give `values.{name}` a number or text. Put quotes round a name with a dot."
            )
        settable(model, name).typed(value)
        values.append((model.variable(name), value))
    return values


def read_inputs(settings: Settings, model: Description) -> dict[str, Variable]:
    if "forcing" not in settings.content:
        return {each.name: each for each in model.of_causality("input")}
    inputs = {}
    for name, variable, entry in _entries(settings, "forcing", model):
        if variable not in model.of_causality("input"):
            names = ", ".join(each.name for each in model.of_causality("input")) or "none"
            raise entry.error(f"{variable.name!r} is no input. The FMU's are: {names}.")
        inputs[name] = variable
    return inputs


def read_outputs(settings: Settings, model: Description) -> dict[str, FmuOutput]:
    from ..._runs import conversion

    outputs = {}
    if "outputs" not in settings.content:
        outputs = {each.name: FmuOutput(each, each.unit) for each in model.of_causality("output")}
    for name, variable, entry in _entries(settings, "outputs", model, "unit"):
        if not variable.is_number:
            raise entry.error(f"{variable.name!r} is no number, so it cannot be an output.")
        unit = entry.get("unit", str, variable.unit)
        change = conversion(variable.unit, unit, variable.name, model.path.name)
        outputs[name] = FmuOutput(variable, unit, change.scale, change.offset)
    if not outputs:
        raise settings.error("there is no output. Name some of the FMU's variables in `outputs`.")
    return outputs


def _entries(
    settings: Settings, key: str, model: Description, *allowed: str
) -> Iterator[tuple[str, Variable, Settings]]:
    """From a list of the FMU's names, or from a table that may rename them."""
    if not isinstance(settings.content.get(key), dict):
        listed = {name: {} for name in settings.get_list(key)}
        settings = Settings({key: listed}, settings.file)
    table = settings.table(key)
    for name in table.content:
        entry = table.table(name)
        if any(isinstance(value, dict) for value in entry.content.values()):
            raise entry.error('put quotes round a name with a dot: "wall.R" = {}.')
        entry.allow("variable", *allowed)
        own = entry.get("variable", str, name)
        try:
            variable = model.variable(own)
        except ValueError as error:
            raise entry.error(str(error)) from None
        yield name, variable, entry
