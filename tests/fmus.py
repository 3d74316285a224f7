"""The FMUs of the tests, compiled from fmu/tank.c, and the closed form of that model."""

import runpy
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import numpy as np

ROOM = Path(__file__).parent.parent / "examples/room"
_PARAMETER = 'causality="parameter" variability="fixed"'
# Name, type, and the attributes of the variable and of its type, in the order of the references.
_VARIABLES = [
    ("rate", "Real", _PARAMETER, 'start="0.5" min="0.1" max="2" unit="1/s"'),
    ("pump.gain", "Real", _PARAMETER, 'start="2" min="0" max="1.7976931348623157e308"'),
    ("dump", "Real", _PARAMETER, 'start="1e9"'),
    ("limit", "Real", _PARAMETER, 'start="1e9"'),
    ("breaks", "Real", _PARAMETER, 'start="1e9"'),
    ("inflow", "Real", 'causality="input"', 'start="1" unit="m/s"'),
    ("level", "Real", 'causality="output" initial="exact"', 'start="0" declaredType="Height"'),
    ("der(level)", "Real", "", ""),
    ("fed", "Real", 'causality="output"', 'unit="m/s"'),
    ("longest", "Real", "", ""),
    ("clock", "Real", "", ""),
    ("status", "Integer", _PARAMETER, 'start="3"'),
    ("open", "Boolean", _PARAMETER, 'start="true"'),
]
_PARTS = {
    2: (
        'guid="tank" numberOfEventIndicators="1"',
        '<SimpleType name="Height"><Real unit="m"/></SimpleType>',
        '<Derivatives><Unknown index="8"/></Derivatives>',
    ),
    3: (
        'instantiationToken="tank"',
        '<Float64Type name="Height" unit="m"/>',
        '<ContinuousStateDerivative valueReference="7"/><EventIndicator valueReference="3"/>',
    ),
}


def _description(version):
    lines = []
    for reference, (name, kind, own, typed) in enumerate(_VARIABLES):
        head = f'name="{name}" valueReference="{reference}" {own}'
        tag = {"Real": "Float64", "Integer": "Int32"}.get(kind, kind)
        nested = f"<ScalarVariable {head}><{kind} {typed}/></ScalarVariable>"
        lines.append(nested if version == 2 else f"<{tag} {head} {typed}/>")
    identity, types, structure = _PARTS[version]
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="tank" {identity}>
        <ModelExchange modelIdentifier="tank"/>
        <CoSimulation modelIdentifier="tank" canHandleVariableCommunicationStepSize="true"/>
        <TypeDefinitions>{types}</TypeDefinitions>
        <DefaultExperiment startTime="0" stopTime="6" stepSize="1"/>
        <ModelVariables>{"".join(lines)}</ModelVariables>
        <ModelStructure>{structure}</ModelStructure>
    </fmiModelDescription>"""


@cache
def _members(version):
    build = runpy.run_path(str(ROOM / "build.py"))["build"]
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "tank.fmu")
        build(Path(__file__).parent / "fmu/tank.c", _description(version), target, version)
        with zipfile.ZipFile(target) as archive:
            return {name: archive.read(name) for name in archive.namelist()}


def write_tank(folder, version=2, edits=(), extra=()):
    """`edits` replace texts in the description and in the names of files. `extra` are files."""
    with zipfile.ZipFile(folder / "tank.fmu", "w") as archive:
        for name, content in (_members(version) | dict(extra)).items():
            for old, new in dict(edits).items():
                name = name.replace(old, new)
                if name.endswith(".xml"):
                    content = content.replace(old.encode(), new.encode())
            archive.writestr(name, content)


def level(times, rate, gain, edges, inflows, dump=np.inf):
    """Each jump of the inflow adds a step response, and the dump an impulse response."""
    ages = np.clip(np.subtract.outer(times, edges[: len(inflows)]), 0, None)
    levels = gain / rate * (1 - np.exp(-rate * ages)) @ np.diff(inflows, prepend=0)
    if dump == np.inf:
        return levels
    lost = level(dump, rate, gain, edges, inflows) / 2
    return levels - (times >= dump) * lost * np.exp(-rate * (times - dump))
