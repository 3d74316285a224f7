"""Values as a parameter set (.ssv) of SSP 1.0, the standard that goes with FMI."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from ..._base import atomic_write
from .description import Variable

_NAMESPACE = "http://ssp-standard.org/SSP1/SystemStructureParameterValues"


def write_parameter_set(
    path: Path, name: str, values: Sequence[tuple[Variable, float | str]]
) -> None:
    """Each is in its variable's own unit, which is what a value without a unit means."""
    root = Element("ssv:ParameterSet", {"xmlns:ssv": _NAMESPACE, "version": "1.0", "name": name})
    parameters = SubElement(root, "ssv:Parameters")
    for variable, value in values:
        parameter = SubElement(parameters, "ssv:Parameter", name=variable.name)
        if variable.unit:
            parameter.set("description", f"in {variable.unit}")
        kind, text = _spelt(variable, variable.typed(value))
        SubElement(parameter, f"ssv:{kind}", value=text)
    indent(root)
    with atomic_write(path) as file:
        ElementTree(root).write(file, encoding="UTF-8", xml_declaration=True)
        file.write(b"\n")


def _spelt(variable: Variable, value: float | str) -> tuple[str, str]:
    for item, number in variable.items.items():
        if number == value:
            return "Enumeration", item
    if isinstance(value, bool):
        return "Boolean", str(value).lower()
    return {float: "Real", int: "Integer", str: "String"}[type(value)], str(value)
