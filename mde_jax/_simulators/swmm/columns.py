"""Columns of a SWMM 5 input file, under the headings that SWMM itself writes."""

# A dash holds the place of a column that is no number. The first column is the element's name.
COLUMNS = {
    "RAINGAGES": "- - - SCF",
    "SUBCATCHMENTS": "- - - Area %Imperv Width %Slope CurbLen",
    "SUBAREAS": "- N-Imperv N-Perv S-Imperv S-Perv PctZero - PctRouted",
    "LID_USAGE": "- - Number Area Width InitSat FromImp ToPerv - - FromPerv",
    "AQUIFERS": "- Por WP FC Ksat Kslope Tslope ETu ETs Seep Ebot Egw Umc",
    "GROUNDWATER": "- - - Esurf A1 B1 A2 B2 A3 Dsw Egwt Ebot Wgr Umc",
    "JUNCTIONS": "- Elevation MaxDepth InitDepth SurDepth Aponded",
    "OUTFALLS": "- Elevation",
    "STORAGE": "- Elev. MaxDepth InitDepth",
    "CONDUITS": "- - - Length Roughness InOffset OutOffset InitFlow MaxFlow",
    "PUMPS": "- - - - - Startup Shutoff",
    "ORIFICES": "- - - - Offset Qcoeff - CloseTime",
    "WEIRS": "- - - - CrestHt Qcoeff - EndCon EndCoeff",
    "OUTLETS": "- - - Offset - Qcoeff Qexpon",
    "XSECTIONS": "- - Geom1 Geom2 Geom3 Geom4 Barrels",
    "LOSSES": "- Kentry Kexit Kavg - Seepage",
    "DWF": "- - Baseline",
    "INFLOWS": "- - - - Mfactor Sfactor Baseline",
    "RDII": "- - SewerArea",
    "POLLUTANTS": "- - Crain Cgw Crdii Kdecay",
    "BUILDUP": "- - - Coeff1 Coeff2 Coeff3",
    "WASHOFF": "- - - Coeff1 Coeff2 SweepRmvl BmpRmvl",
}

_HORTON = "- MaxRate MinRate Decay DryTime MaxInfil"
_GREEN_AMPT = "- Suction Ksat IMD"
INFILTRATION = {
    "HORTON": _HORTON,
    "MODIFIED_HORTON": _HORTON,
    "GREEN_AMPT": _GREEN_AMPT,
    "MODIFIED_GREEN_AMPT": _GREEN_AMPT,
    "CURVE_NUMBER": "- CurveNum - DryTime",
}

ELEMENT_SECTIONS = {
    "node": ("JUNCTIONS", "OUTFALLS", "STORAGE", "DIVIDERS"),
    "link": ("CONDUITS", "PUMPS", "ORIFICES", "WEIRS", "OUTLETS"),
    "subcatchment": ("SUBCATCHMENTS",),
}
