"""A `Calibration` in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runs import Space
from .posing.unknowns import Slot


def as_table(found: Any, slots: Sequence[Slot]) -> str:
    runs = found.emulator.runs
    width = max(map(len, [*runs.param_names, *found.values]))
    scores = zip(runs.output_names, found.nse, strict=True)
    lines = [
        ("Converged" if found.converged else "NOT converged")
        + "".join(f"; NSE of {name} {nse:.4f}" for name, nse in scores if np.isfinite(nse))
    ]
    for column, (name, std) in enumerate(zip(runs.param_names, found.std, strict=True)):
        value = Space.of(runs).show(column, found.params[column], 5)
        count = len(slots[column].values)
        held = f"best of {count}" if count else "fixed"
        notes = [f"+- {std:.2g}" if name in found.values else held]
        notes += ["on a bound"] * (name in found.at_bounds)
        notes += ["not identified"] * (name in found.unidentified)
        lines.append(f"{name:<{width}}  {value:<10} {', '.join(notes)}")
    rest = {name: x for name, x in found.values.items() if name not in runs.param_names}
    lines += [f"{name:<{width}}  {value:.3g}" for name, value in rest.items()]
    if found.widening != 1:
        lines.append(
            f"The emulator's predictive standard deviation is inflated {found.widening:.2g} times."
        )
    for fit in found.events if len(found.events) > 1 else ():
        scores = zip(runs.output_names, fit.nse, strict=True)
        words = "; ".join(f"NSE of {name} {x:.4f}" for name, x in scores if np.isfinite(x))
        lines.append(f"{fit.name}{' (held back)' * fit.held_back}: {words or 'no NSE'}")
    return "\n".join(lines)


def as_line(found: Any, slots: Sequence[Slot]) -> str:
    space = Space.of(found.emulator.runs)
    shown = {x.name: space.show(k, found.params[k]) for k, x in enumerate(slots) if x.values}
    shown |= {name: f"{value:.4g}" for name, value in found.values.items()}
    values = ", ".join(f"{name}={value}" for name, value in shown.items())
    return f"Calibration({values}, converged={found.converged})"
