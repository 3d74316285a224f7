"""What each option of `fit` is worth: the accuracy benchmark with one left out at a time.

python benchmarks/ablation.py [DATA] [--cases ...] [--sizes ...] [--designs 3]

Each figure is a score without the option over the score with it, both as medians over the designs.
The options are no arguments of `fit`, so this benchmark alone switches them off inside the package.
Scores are kept in results/ablation/.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import numpy as np
from accuracy import CASES, split
from cases import chosen, data_parser, kept, load, rmse, seconds, table_head, table_row

import mde_jax as mde

SELECTION = "mde_jax._blend.selection"
CANDIDATES = "mde_jax._blend.candidates.Candidates"
ASSEMBLY = "mde_jax._fitting.assembly"
INERT = 35  # parameters without any effect, for relevance screening to find


def kernels_without(option: str) -> dict[str, Any]:
    flexible, variants = (resolve_name(f"{SELECTION}:{x}") for x in ("_FLEXIBLE", "_VARIANTS"))
    return {
        f"{SELECTION}._FLEXIBLE": flexible._replace(**{option: False}),
        f"{SELECTION}._VARIANTS": [(x, y._replace(**{option: False})) for x, y in variants],
    }


# For each option the score that it is meant to improve, and the changes that leave it out.
OPTIONS = {
    "Time shifts": ("rmse", {f"{SELECTION}._FEWEST_STEPS_SHIFTED": np.inf}),
    "Non-stationary amplitude": ("rmse", kernels_without("nonstationary")),
    "Active subspace": ("rmse", kernels_without("active_subspace")),
    "Increments": ("rmse", {f"{SELECTION}._INCREMENTS_LEEWAY": 0.0}),
    "Variance matching": ("intervals", {f"{ASSEMBLY}.with_matched_variance": lambda x, *_: x}),
    "Peak inflation": (
        "peaks",
        {"mde_jax._uncertainty.design_forcing_fitting._PEAK_INFLATIONS": np.zeros(2)},
    ),
}
NO_SURROGATE = {"mde_jax._output_gp.distilling._WORTH_DISTILLING": np.inf}
NO_LAYERS = {"mde_jax._output_gp.distilling._WORTH_TRAINING": np.inf}
NO_SCREENING = {f"{ASSEMBLY}.relevant": lambda unit, _: list(range(unit.shape[1]))}


@contextmanager
def changed(changes: dict[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(patch(name, value))
        yield


def remembered(name: str, key: Callable[..., Any] = lambda *_: None) -> Callable[..., Any]:
    function, results = resolve_name(name), {}

    def call(*arguments: Any) -> Any:
        if key(*arguments) not in results:
            results[key(*arguments)] = function(*arguments)
        return results[key(*arguments)]

    return call


def shared_work() -> dict[str, Any]:
    """Changes under which fits to the same runs train and cross-validate each thing once."""
    once = {
        f"{ASSEMBLY}.{x}": remembered(f"{ASSEMBLY}.{x}") for x in ("learn", "distilled_response")
    }
    held_out = f"{CANDIDATES}.held_out"
    return once | {held_out: remembered(held_out, lambda _, *entry_and_fold: entry_and_fold)}


def fitted(runs: mde.Runs, changes: dict[str, Any]) -> mde.Emulator:
    with changed(changes):
        return mde.fit(runs, progress=False)


def score(emulator: mde.Emulator, test: mde.Runs, name: str) -> float:
    """The RMSE, or the interval score of 90% intervals: at all steps, or at the runs' peaks."""
    if name == "rmse":
        return float(rmse(mde.emulate(emulator, test.params) - test.outputs))
    mean, std = mde.emulate(emulator, test.params, std=True)
    scores = 2 * 1.645 * std + 20 * np.maximum(abs(mean - test.outputs) - 1.645 * std, 0)
    if name == "peaks":
        scores = np.take_along_axis(scores, test.outputs.argmax(axis=1, keepdims=True), 1)
    return float(scores.mean())


def scores(train: mde.Runs, test: mde.Runs) -> dict[str, tuple[float, float]]:
    """For each option, the score without it and with it."""
    with changed(NO_SURROGATE):
        whole = fitted(train, {})
        full = {name: score(whole, test, name) for name in ("rmse", "intervals", "peaks")}
        return {
            option: (score(fitted(train, changes), test, name), full[name])
            for option, (name, changes) in OPTIONS.items()
        }


def design_scores(data: Path | None, case: str, size: int, design: int) -> dict[str, Any]:
    with changed(shared_work()):
        return scores(*split(data, case, size, design))


def screening_scores(design: int) -> tuple[float, float]:
    """Screening needs ten parameters, which no ensemble has, so one gets some that do nothing."""

    def padded(runs: mde.Runs) -> mde.Runs:
        inert = mde.design([(0, 1)] * INERT, len(runs), seed=len(runs) + design)
        bounds = [*runs.bounds, *[(0, 1)] * INERT]
        return mde.Runs(np.hstack([runs.params, inert]), runs.outputs, runs.times, bounds=bounds)

    train, test = map(padded, split(None, "ice_sheet", 32, design))
    without, whole = (fitted(train, NO_SURROGATE | each) for each in (NO_SCREENING, {}))
    return score(without, test, "rmse"), score(whole, test, "rmse")


def layer_seconds(runs: mde.Runs) -> tuple[float, float]:
    """For a batch, without the two-layer surrogate and with it."""
    params = mde.design(runs.bounds, 8192, method="sobol")
    with changed(shared_work()):
        without, whole = (fitted(runs, each) for each in (NO_LAYERS, {}))
    return seconds(mde.emulate, without, params), seconds(mde.emulate, whole, params)


def ratio(pairs: list[Any]) -> float:
    without, whole = np.median(pairs, axis=0)
    return without / whole


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--sizes", nargs="+", default=[16, 64], type=int)
    parser.add_argument("--designs", default=3, type=int)
    parser.add_argument("--results", default=Path("results/ablation"), type=Path)
    given = parser.parse_args()

    def stored(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        compute = partial(function, *arguments)
        return kept(given.results / f"{name}.json", compute, wanted=True, again=False)

    rows = []
    table_head("Ensemble", "Runs", *OPTIONS)
    for case in chosen(CASES, given.cases, given.data):
        most = len(load(given.data, case)) if case in ("swmm", "logspm") else np.inf
        for size in (min(size, most) for size in given.sizes):
            found = [
                stored(f"{case}-{size}-{design}", design_scores, given.data, case, size, design)
                for design in range(given.designs if size < most else 1)
            ]
            rows.append([ratio([each[option] for each in found]) for option in OPTIONS])
            table_row(case, size, *(f"{each:.2f}" for each in rows[-1]))
    for name, summary in (("Median", np.median), ("Most", np.max), ("Least", np.min)):
        table_row(name, "", *(f"{each:.2f}" for each in summary(rows, axis=0)))

    screened = [stored(f"screening-{x}", screening_scores, x) for x in range(given.designs)]
    print(f"\nRelevance screening, RMSE with {INERT} inert parameters: {ratio(screened):.2f}")
    case = "swmm" if given.data else "blast"
    times = stored(f"layers-{case}", layer_seconds, split(given.data, case, 64, 0)[0])
    print(f"The two-layer surrogate, time of a batch on {case}: {ratio([times]):.2f}")


if __name__ == "__main__":
    main()
