"""Test error against the number of runs, beside other emulators and two ablations.

python benchmarks/accuracy.py DATA [--methods ...] [--cases ...] [--sizes ...]

Scores are kept in results/accuracy/, so a second call only adds what is missing.
"""

import argparse
import json
from functools import cache
from pathlib import Path

import numpy as np
from cases import reference, rmse
from ensembles import SIMULATORS, ensemble
from peers import PEERS

import mde_jax as mde
from mde_jax._conditioning.inputs import describe
from mde_jax._emulator.model import Model
from mde_jax._fitting.candidates import Candidates, Recipe

CASES = ["swmm", "logspm", *SIMULATORS]
METHODS = ["mde-jax", "no mechanism", "paper untuned", *PEERS]


@cache
def split(data: Path, case: str, size: int) -> tuple[mde.Runs, mde.Runs]:
    if case in SIMULATORS:
        return ensemble(case, size, seed=size), ensemble(case, 100, seed=0)
    return reference(data, case)[:size], reference(data, case, "test")


def no_mechanism(runs: mde.Runs) -> mde.Emulator:
    """Couplings local in time alone: no prior, transform, shift, direction or averaging."""
    bare = Model(describe(runs, logarithms=True))
    candidates = Candidates(bare, np.atleast_3d(runs.outputs), None, None, lambda: None)
    candidates.learns_stores = False
    return mde.Emulator(runs, candidates.model({Recipe(rank=0): 1.0}, None))


def paper_untuned(case: str, runs: mde.Runs) -> mde.Emulator:
    """The paper's coupling on its own prior or, without equations, on a store for each output."""
    count, first = len(runs.output_names), np.atleast_3d(runs.outputs)[:, 0].mean(axis=0)
    drift = -10 / np.ptp(runs.times) * np.eye(count)
    prior = mde.LinearPrior(drift, np.zeros(count), np.eye(count), first)
    if case == "logspm":
        prior = mde.models.logspm.linear_prior()
    return mde.condition(runs, prior, coupling=mde.Exponential())


def score(method: str, case: str, train: mde.Runs, test: mde.Runs) -> dict[str, float]:
    if method in PEERS:
        return {"rmse": rmse(PEERS[method](train)(test.params) - test.outputs)}
    if method != "mde-jax":
        emulator = no_mechanism(train) if method == "no mechanism" else paper_untuned(case, train)
        return {"rmse": rmse(mde.emulate(emulator, test.params) - test.outputs)}
    mean, std = mde.emulate(mde.fit(train, progress=False), test.params, std=True)
    errors = mean - test.outputs
    return {"rmse": rmse(errors), "coverage": np.mean(abs(errors) <= 1.645 * std)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--methods", nargs="*", default=METHODS, choices=METHODS)
    parser.add_argument("--cases", nargs="+", default=CASES, choices=CASES)
    parser.add_argument("--sizes", nargs="+", default=[16, 32, 64], type=int)
    parser.add_argument("--results", default=Path("results/accuracy"), type=Path)
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    print(
        f"| Ensemble | Runs | {' | '.join(METHODS)} | Against the best peer | 90% intervals cover |"
    )
    print("|---" * (len(METHODS) + 4) + "|")
    for case in arguments.cases:
        for size in arguments.sizes:
            train, test = split(arguments.data, case, size)
            scores = {}
            for method in METHODS:
                file = arguments.results / f"{case}-{size}-{method}.json"
                if not file.exists() and method in arguments.methods:
                    file.write_text(json.dumps(score(method, case, train, test)))
                scores[method] = json.loads(file.read_text()) if file.exists() else {}
            errors = {method: found.get("rmse", np.nan) for method, found in scores.items()}
            ratio = errors["mde-jax"] / np.fmin.reduce([errors[peer] for peer in PEERS])
            cells = [case, len(train), *(f"{error:.3g}" for error in errors.values())]
            cells += [f"{ratio:.2f}", f"{scores['mde-jax'].get('coverage', np.nan):.0%}"]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
