"""Time `mde-jax predict` as a whole process, with and without its cache, beside `import jax`.

python benchmarks/command_line.py [model.mde ...]    # by default, a fit of the sewer example
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from cases import load

import mde_jax as mde

SETS = 1000


def seconds(arguments: list[str], is_cached: bool, folder: str) -> float:
    """With Python's bytecode cached, as after an installation."""
    env = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    env |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder, "XDG_CACHE_HOME": folder}
    env |= {"JAX_ENABLE_COMPILATION_CACHE": str(is_cached).lower()}
    begin = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=env)
    return time.perf_counter() - begin


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    commands = {"import jax": (["-c", "import jax"], False)}
    with tempfile.TemporaryDirectory() as folder:
        if not given.models:
            given.models = [Path(folder, "sewer.mde")]
            mde.save(mde.fit(load(None, "sewer"), progress=False), given.models[0])
        for number, model in enumerate(given.models):
            runs, params = mde.load(model).runs, f"{folder}/{number}.csv"
            sets = pd.DataFrame(mde.design(runs.bounds, SETS), columns=runs.param_names)
            sets.to_csv(params, index=False)
            predict = ["-m", "mde_jax", "predict", str(model), "--params", params]
            predict += ["-o", f"{folder}/out.csv"]
            commands[f"predict {model.name}"] = predict, False
            commands[f"predict {model.name}, cached"] = predict, True
        # In turns, so that a busy spell slows all alike. The first round warms up.
        _, *rounds = [
            [seconds(*each, folder) for each in commands.values()] for _ in range(1 + given.repeats)
        ]
    medians = [statistics.median(column) for column in zip(*rounds, strict=True)]
    for name, median in zip(commands, medians, strict=True):
        print(f"{name:<40}{median:6.2f} s")


if __name__ == "__main__":
    main()
