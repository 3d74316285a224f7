"""Error on new parameters under new weather and on a long record, beside four other methods.

python benchmarks/forcing.py [DATA] [--methods ...] [--cases ...] [--again ...] [--brief]

Scores are kept in results/forcing/, so a second call only adds what is missing, and scores anew
the methods named after --again. Times compare only if they were taken on one idle machine.

jax-sysid asks for an older JAX than mde-jax does, but runs on this one. It is left out unless you
install it: pip install flax jaxopt && pip install --no-deps jax-sysid
"""

import time
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
from cases import (
    camels,
    chosen,
    covered,
    data_parser,
    kept,
    load,
    logspm_runs,
    rmse,
    seconds,
    table_head,
    table_row,
)
from forced import FORCED, forced_runs
from forced_peers import BRIEF, MEMBERS, PEERS, Fitted, forcing_of

import mde_jax as mde
from mde_jax.models import logspm

CASES = [*FORCED, "logspm_synthetic", "battery", "fair", "office", "storms", "logspm", "swmm"]
METHODS = ["mde-jax", *PEERS]
DIFFERENTIABLE = ("mde-jax", "LSTM")
BATCH = 128
COLUMNS = {
    "rmse": ("RMSE", ".3g"),
    "relative": ("RMSE over the spread", ".2g"),
    "nse": ("Median NSE", ".3g"),
    "coverage": ("90% intervals cover", ".0%"),
    "width": ("Std over RMSE", ".2g"),
    "slope": ("Derivative by rain", ".0%"),
    "ignoring": ("Against ignoring the change", ".2f"),
}


@cache
def split(data: Path | None, case: str) -> tuple[mde.Runs, dict[str, mde.Runs]]:
    """The training runs, and the test runs by label. `swmm` and logSPM have one forcing."""
    if case in FORCED:
        train, test, long = forced_runs(case)
        return train, {"test": test, "long": long}
    if case == "swmm":
        return load(data, case), {"changed rain": load(data, case, "changed_rain")}
    if not case.startswith("logspm"):
        return load(data, case), {part: load(data, case, part) for part in ("test", "long")}
    if data and case == "logspm":
        years = {f"{year}": camels(data, f"{year}-10-01", 365) for year in (1982, 1990, 2005)}
        years["long"] = camels(data, "1990-10-01", 3650)
    else:
        years = {"test": logspm.weather(seed=1), "long": logspm.weather(3650, seed=2)}
    return load(data, case), {label: logspm_runs(days, 32, 7) for label, days in years.items()}


def ours(runs: mde.Runs) -> tuple[Fitted, Any]:
    emulator = mde.fit(runs, progress=False)
    fitted = Fitted(
        lambda *query: np.atleast_3d(mde.emulate(emulator, *query)),
        lambda *query: np.atleast_3d(mde.emulate(emulator, *query, std=True)[1]),
    )
    return fitted, jax.vmap(emulator)


def accuracy(fitted: Fitted, test: mde.Runs) -> dict[str, Any]:
    query, truth = (test.params, forcing_of(test)), np.atleast_3d(test.outputs)
    errors = np.asarray(fitted.mean(*query)) - truth
    variance = np.where(np.ptp(truth, axis=1) > 0, truth.var(axis=1), np.nan)
    std = np.broadcast_to(fitted.std(*query), errors.shape)
    error = rmse(errors, (0, 1))
    return {
        "rmse": error.tolist(),
        "relative": (error / truth.std(axis=(0, 1))).tolist(),
        "nse": np.nanmedian(1 - np.mean(errors**2, axis=1) / variance, axis=0).tolist(),
        "coverage": covered(errors, std).mean(axis=(0, 1)).tolist(),
        "width": (rmse(std, (0, 1)) / error).tolist(),
    }


def against_ignoring(fitted: Fitted, train: mde.Runs, test: mde.Runs) -> float:
    """The median run's RMSE under its own forcing, over that of the answer under the design's."""
    own = forcing_of(test)
    errors = [
        rmse(np.asarray(fitted.mean(test.params, forcing)) - np.atleast_3d(test.outputs), (1, 2))
        for forcing in (own, np.broadcast_to(train.forcing, own.shape))
    ]
    return float(np.median(errors[0] / errors[1]))


def slope_error(function: Any, test: mde.Runs) -> float:
    """Of the derivative along a random change of each day's rain, as a share of logSPM's."""
    forcing = np.array(forcing_of(test))
    change = np.random.default_rng(0).normal(size=forcing.shape) * [1, 0]
    found, exact = (
        np.atleast_3d(jax.jvp(partial(each, test.params), (forcing,), (change,))[1])
        for each in (function, jax.vmap(logspm.simulate))
    )
    return rmse(found - exact) / rmse(exact)


def score(data: Path | None, case: str, method: str, brief: bool) -> dict[str, Any]:
    train, tests = split(data, case)
    began = time.perf_counter()
    if method in PEERS:
        fitted = (PEERS | BRIEF if brief else PEERS)[method](train)
        function = fitted.mean
    else:
        fitted, function = ours(train)
    scores = {"fit": time.perf_counter() - began, "chosen": fitted.chosen, "tests": {}}
    for label, test in tests.items():
        scores["tests"][label] = accuracy(fitted, test)
        if case.startswith("logspm") and method in DIFFERENTIABLE and label != "long":
            scores["tests"][label]["slope"] = slope_error(function, test)
        if case == "swmm":
            scores["tests"][label]["ignoring"] = against_ignoring(fitted, train, test)
    test = next(iter(tests.values()))
    rows = np.arange(BATCH if method in DIFFERENTIABLE else len(test)) % len(test)
    batch = seconds(fitted.mean, test.params[rows], forcing_of(test)[rows])
    # The LSTM is scored as an ensemble, but timed as one network.
    return scores | {"run": batch / len(rows) / (MEMBERS if method == "LSTM" else 1)}


def cell(found: dict[str, Any], name: str) -> str:
    return ", ".join(format(each, COLUMNS[name][1]) for each in np.ravel(found.get(name, [])))


def main() -> None:
    installed = [each for each in METHODS if each != "jax-sysid" or find_spec("jax_sysid")]
    parser = data_parser(__doc__)
    parser.add_argument("--methods", nargs="*", default=installed, choices=METHODS)
    parser.add_argument("--again", nargs="+", default=[], choices=METHODS)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--results", default=Path("results/forcing"), type=Path)
    parser.add_argument("--brief", action="store_true", help="a smaller search for the slow peers")
    given = parser.parse_args()
    cases = chosen(CASES, given.cases, given.data)
    errors = [heading for heading, _ in COLUMNS.values()]
    table_head("Case", "Method", "Scored on", *errors, "Fit (s)", "A run in a batch (us)")
    for case in cases:
        for method in METHODS:
            file = given.results / f"{case}-{method}.json"
            compute = partial(score, given.data, case, method, given.brief)
            scores = kept(
                file, compute, wanted=method in given.methods, again=method in given.again
            )
            for index, (label, found) in enumerate(scores.get("tests", {}).items()):
                cells = [cell(found, name) for name in COLUMNS]
                times = f"{scores['fit']:.0f}", f"{scores['run'] * 1e6:,.0f}"
                table_row(case, method, label, *cells, *(("", "") if index else times))


if __name__ == "__main__":
    main()
