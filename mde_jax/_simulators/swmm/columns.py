"""Which column of a SWMM 5 input file a heading stands for."""

import re
from collections.abc import Iterator, Sequence

from .model import Cell, Model

# A dash holds the place of a column that is no number. The first column is the element's name.
_COLUMNS = {
    "RAINGAGES": "- - - SCF",
    "SUBCATCHMENTS": "- - - Area %Imperv Width %Slope CurbLen",
    "SUBAREAS": "- N-Imperv N-Perv S-Imperv S-Perv PctZero - PctRouted",
    "LID_USAGE": "- - Number Area Width InitSat FromImp ToPerv - - FromPerv",
    "AQUIFERS": "- Por WP FC Ksat Kslope Tslope ETu ETs Seep Ebot Egw Umc",
    "GROUNDWATER": "- - - Esurf A1 B1 A2 B2 A3 Dsw Egwt Ebot Wgr Umc",
    "JUNCTIONS": "- Elevation MaxDepth InitDepth SurDepth Aponded",
    "OUTFALLS": "- Elevation",
    "DIVIDERS": "- Elevation",
    "STORAGE": "- Elev. MaxDepth InitDepth",
    "CONDUITS": "- - - Length Roughness InOffset OutOffset InitFlow MaxFlow",
    "PUMPS": "- - - - - Startup Shutoff",
    "ORIFICES": "- - - - Offset Qcoeff - CloseTime",
    "WEIRS": "- - - - CrestHt Qcoeff - EndCon EndCoeff",
    "OUTLETS": "- - - Offset",
    "XSECTIONS": "- - Geom1 Geom2 Geom3 Geom4 Barrels",
    "LOSSES": "- Kentry Kexit Kavg - Seepage",
    "DWF": "- - Baseline",
    "INFLOWS": "- - - - Mfactor Sfactor Baseline",
    "RDII": "- - SewerArea",
    "POLLUTANTS": "- - Crain Cgw Crdii Kdecay",
    "BUILDUP": "- - - Coeff1 Coeff2 Coeff3",
    "WASHOFF": "- - - Coeff1 Coeff2 SweepRmvl BmpRmvl",
}
_INFILTRATION = {
    "HORTON": "- MaxRate MinRate Decay DryTime MaxInfil",
    "GREEN_AMPT": "- Suction Ksat IMD",
    "CURVE_NUMBER": "- CurveNum - DryTime",
}
# A keyword in the row decides what follows it: its place, then the rest of the row for each.
_AFTER_STORAGE = "SurDepth Fevap Psi Ksat IMD"
_VARIANTS = {
    "OUTFALLS": (2, {"FIXED": "Stage"}),
    "DIVIDERS": (3, {}),
    "STORAGE": (
        4,
        {
            "TABULAR": f"- {_AFTER_STORAGE}",
            "FUNCTIONAL": f"Coefficient Exponent Constant {_AFTER_STORAGE}",
            "": f"Length Width Z {_AFTER_STORAGE}",
        },
    ),
    "OUTLETS": (4, {"FUNCTIONAL": "Qcoeff Qexpon"}),
}
_SHAPES_BY_NAME = {"IRREGULAR": "- -", "STREET": "- -", "CUSTOM": "- - Geom1 - - - Barrels"}
_ONE_DIMENSION = (
    *("CIRCULAR", "EGG", "HORSESHOE", "GOTHIC", "CATENARY"),
    *("SEMIELLIPTICAL", "BASKETHANDLE", "SEMICIRCULAR"),
)
# The engine reads these with atoi, which drops the fraction.
_WHOLE = {"LID_USAGE": (2,), "XSECTIONS": (6, 7), "INLET_USAGE": (3,), "STREETS": (7,)}
_TWO_WORDS = re.compile(
    r"(?i)\b(rain|from|to|flap|time|lid|pump|stage|route|unit|land)\s"
    r"(gage|node|gate|series|process|curve|data|to|hydrograph|use)\b"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def number_cell(model: Model, section: str, row: Sequence[Cell], column: str | int) -> Cell:
    """`column` is a heading, or a position that counts from 1."""
    where = model.where(row[0])
    index = column - 1 if isinstance(column, int) else _position(model, section, row, column)
    if index >= len(row) or not _NUMBER.fullmatch(row[index].text):
        found = repr(row[index].text) if index < len(row) else "nothing"
        raise ValueError(
            f"{where}: column {column!r} of {row[0].text!r} holds {found}. Write a number "
            "there, with a decimal point, or list the elements to change in `rows`."
        )
    return row[index]


def is_whole(section: str, cell: Cell) -> bool:
    return cell.column in _WHOLE.get(section, ())


def is_ignored(section: str, row: Sequence[Cell], cell: Cell) -> bool:
    """Whether the cell is a dimension that the row's shape does not have."""
    shape = row[1].text.upper() if section == "XSECTIONS" else ""
    return shape in _ONE_DIMENSION and 3 <= cell.column <= 5


def _position(model: Model, section: str, row: Sequence[Cell], column: str) -> int:
    known = _usual_headings(model, section, row)
    usual = [_key(heading) for heading in known]
    layouts = [known]
    if section == "INFILTRATION":
        layouts.append(["-", *(f"Param{number}" for number in range(1, 6))])
    elif " ".join(known) not in _SHAPES_BY_NAME.values() or section != "XSECTIONS":
        # Past a keyword that changes the layout, no one heading fits every row.
        reach = _VARIANTS[section][0] if section in _VARIANTS else None
        for shown in _shown_headings(model.remarks.get(section, [])):
            places = ((i, _key(heading)) for i, heading in enumerate(shown[:reach]))
            if all(usual[i : i + 1] == [key] for i, key in places if key and key in usual):
                layouts.append(shown[:reach])
    for layout in layouts:
        keys = [_key(heading) for heading in layout]
        if _key(column) and keys[1:].count(_key(column)) == 1:
            return keys.index(_key(column), 1)
    # Past a keyword, the model shows one heading for all that may follow it.
    for part in (
        re.split(r"/|\s+(?=data$)", column, flags=re.IGNORECASE) if section in _VARIANTS else ()
    ):
        if _key(part) and usual[1:].count(_key(part)) == 1:
            return usual.index(_key(part), 1)
    names = ", ".join(heading for heading in known if heading != "-")
    raise ValueError(
        f"{model.where(row[0])}: [{section}] has no column {column!r} for {row[0].text!r} (known: "
        f"{names or 'none'}). Give a known heading, or the column's position, counting from 1."
    )


def _usual_headings(model: Model, section: str, row: Sequence[Cell]) -> list[str]:
    words = [cell.text.upper() for cell in row]
    if section == "INFILTRATION":
        methods = (words[-1], model.option("INFILTRATION", "HORTON"))  # a row may name its own
        layouts = (_INFILTRATION.get(method.removeprefix("MODIFIED_")) for method in methods)
        return next(filter(None, layouts), "").split()
    if section == "XSECTIONS" and words[1:2] and words[1] in _SHAPES_BY_NAME:
        return _SHAPES_BY_NAME[words[1]].split()
    headings = _COLUMNS.get(section, "").split()
    place, rests = _VARIANTS.get(section, (len(row), {}))
    for keyword, rest in rests.items():
        if place < len(row) and words[place].startswith(keyword):
            return [*headings, *"-" * (place + 1 - len(headings)), *rest.split()]
    return headings


def _shown_headings(remarks: Sequence[str]) -> Iterator[list[str]]:
    """The ways to read the comment lines above a section's first row as its headings."""
    lines = [re.sub(r"^\s*;+", lambda mark: " " * len(mark[0]), line) for line in remarks]
    for at, line in enumerate(lines):
        if re.fullmatch(r"[\s-]+", line):
            # Dashes mark the columns, and a heading may take two lines, as SWMM 5.0 writes it.
            starts = [dashes.start() for dashes in re.finditer("-+", line)]
            spans = list(zip([0, *starts[1:]], [*starts[1:], None], strict=True))
            above = [[text[a:b].strip() for a, b in spans] for text in lines[max(at - 2, 0) : at]]
            yield [" ".join(words) for words in zip(*above, strict=True)]
            yield from above
    for line in lines:
        if line.lstrip().startswith("-"):
            break
        wide = re.split(r"\s{2,}|\t", line.strip())
        narrow = _TWO_WORDS.sub(r"\1\2", line).split()
        # Single spaces part headings only in a line that has no wider gaps.
        yield narrow if len(wide) <= 2 else wide


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading).lower()
