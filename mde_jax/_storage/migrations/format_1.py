"""Format 1, whose emulators hold on their design's steps alone, as records of format 3."""

from functools import partial
from typing import Any

import numpy as np

from ..._runs import unit_in
from .records import Arrays, Fields, record, rewritten, stored


def upgraded(content: Any, arrays: Arrays) -> Any:
    return rewritten(content, partial(_record, arrays))


def _record(arrays: Arrays, tag: str, fields: Fields) -> Fields | None:
    if tag == "runs":
        units = {f"{x}_units": [*map(unit_in, fields[f"{x}_names"])] for x in ("output", "forcing")}
        count = len(fields["param_names"])
        kinds = {"scales": ["linear"] * count, "levels": [[]] * count}
        return record(tag, **{"calendar": "standard", **units, **kinds} | fields)
    if tag == "emulator":
        return record(tag, **fields, quick=False)
    if tag == "inputs":
        return record(tag, **fields | {"seen": None, "code": "", "coordinates": None})
    if tag == "output_term":
        return record("first_term", **fields, recent=None)
    if tag == "stores":
        return record("first_stores", **fields)
    if tag == "model":
        uncertainty = dict.fromkeys(("design_bars", "forced_bars"), fields["error_bars"])
        limits = _positive(fields["softness"], arrays)
        return record("first_model", **fields, **uncertainty, limits=limits)
    return None


def _positive(softness: Fields | None, arrays: Arrays) -> Fields | None:
    if softness is None:
        return None
    width = arrays[softness["array"]]
    ends = {"lower": stored(0 * width, arrays), "upper": stored(width + np.inf, arrays)}
    free = dict.fromkeys(("directions", "lasting"), [0] * len(width))
    return record("limits", **ends, **free, softness=softness)
