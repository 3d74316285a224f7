"""Test error against the number of runs, beside other emulators and the paper's method.

python benchmarks/accuracy.py [DATA] [--methods ...] [--cases ...] [--sizes ...] [--again ...]

Each figure is the median over three designs. Scores are kept in results/accuracy/, so a second
call only adds what is missing, and scores anew the methods named after --again.
"""

from functools import cache, partial
from pathlib import Path

import numpy as np
from cases import chosen, covered, data_parser, kept, load, rmse, table_head, table_row
from ensembles import SIMULATORS, ensemble
from peers import INSTALLED, PEERS

import mde_jax as mde

CASES = ["swmm", "logspm", *SIMULATORS]
OURS = ["mde-jax", "paper tuned", "paper untuned"]
METHODS = [*OURS, *PEERS]
simulated = cache(ensemble)


def split(data: Path | None, case: str, size: int, design: int) -> tuple[mde.Runs, mde.Runs]:
    """The designs of a reference case are its first runs, and then random subsets."""
    if case in SIMULATORS:
        return simulated(case, size, size + 1000 * design), simulated(case, 100, 0)
    runs = load(data, case)
    order = np.random.default_rng(design).permutation(len(runs)) if design else np.arange(len(runs))
    return runs[order[:size]], load(data, case, "test")


def paper_untuned(case: str, runs: mde.Runs) -> mde.Emulator:
    """The paper's coupling on its own prior or, without equations, on a store for each output."""
    count, first = len(runs.output_names), np.atleast_3d(runs.outputs)[:, 0].mean(axis=0)
    drift = -10 / np.ptp(runs.times) * np.eye(count)
    prior = mde.LinearPrior(drift, np.zeros(count), np.eye(count), first)
    if case == "logspm":
        prior = mde.models.logspm.linear_prior()
    return mde.condition(runs, prior, coupling=mde.Exponential())


def score(data: Path | None, case: str, size: int, design: int, method: str) -> dict[str, float]:
    train, test = split(data, case, size, design)
    if method in PEERS:
        return {"rmse": rmse(PEERS[method](train)(test.params) - test.outputs)}
    if method == "paper tuned" and case != "logspm":  # the one case that has the paper's prior
        return {}
    if method == "paper untuned":
        return {"rmse": rmse(mde.emulate(paper_untuned(case, train), test.params) - test.outputs)}
    prior = mde.models.logspm.linear_prior() if method == "paper tuned" else None
    mean, std = mde.emulate(mde.fit(train, prior, progress=False), test.params, std=True)
    errors = np.asarray(mean - test.outputs)
    inside = covered(errors, np.asarray(std))
    at_peaks = np.take_along_axis(inside, test.outputs.argmax(axis=1, keepdims=True), axis=1)
    return {"rmse": rmse(errors), "coverage": inside.mean(), "peaks": at_peaks.mean()}


def median(designs: list[dict[str, float]], name: str) -> float:
    """NaN until every design is scored."""
    return float(np.median([scores.get(name, np.nan) for scores in designs]))


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--methods", nargs="*", default=OURS + INSTALLED, choices=METHODS)
    parser.add_argument("--again", nargs="+", default=[], choices=METHODS)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--sizes", nargs="+", default=[16, 64], type=int)
    parser.add_argument("--designs", default=3, type=int)
    parser.add_argument("--results", default=Path("results/accuracy"), type=Path)
    given = parser.parse_args()

    def scores(case: str, size: int, design: int, method: str) -> dict[str, float]:
        file = given.results / f"{case}-{size}-{design}-{method}.json"
        compute = partial(score, given.data, case, size, design, method)
        return kept(file, compute, wanted=method in given.methods, again=method in given.again)

    cases, ratios = chosen(CASES, given.cases, given.data), []
    shares = ("Against the best peer", "90% intervals cover", "At the peaks")
    table_head("Ensemble", "Runs", *METHODS, *shares)
    for case in cases:
        most = np.inf if case in SIMULATORS else len(load(given.data, case))
        for size in (min(size, most) for size in given.sizes):
            designs = range(given.designs if size < most else 1)
            found = {each: [scores(case, size, d, each) for d in designs] for each in METHODS}
            errors = {method: median(found[method], "rmse") for method in METHODS}
            ratios.append(errors["mde-jax"] / np.fmin.reduce([errors[peer] for peer in PEERS]))
            cells = [*(f"{error:.3g}" for error in errors.values()), f"{ratios[-1]:.2f}"]
            cells += [f"{median(found['mde-jax'], name):.0%}" for name in ("coverage", "peaks")]
            table_row(case, size, *("" if "nan" in cell else cell for cell in cells))
    print(f"\nAgainst the best peer: median {np.median(ratios):.2f}, worst {np.max(ratios):.2f}")


if __name__ == "__main__":
    main()
