"""Time `mde-jax predict` as a whole process, beside `python -c "import jax"`.

python benchmarks/command_line.py model.mde [more.mde ...]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import mde_jax as mde
from mde_jax._files.writing import write_params

SETS = 1000


def seconds(arguments: list[str], bytecode: str) -> float:
    """With Python's bytecode cached, as after an installation, and JAX's compilations not."""
    cold = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    cold |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
    begin = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=cold)
    return time.perf_counter() - begin


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    commands = {"import jax": ["-c", "import jax"]}
    with tempfile.TemporaryDirectory() as folder:
        for number, model in enumerate(given.models):
            runs, params = mde.load(model).runs, f"{folder}/{number}.csv"
            write_params(params, None, runs.param_names, mde.design(runs.bounds, SETS))
            predict = ["-m", "mde_jax", "predict", str(model), "--params", params]
            commands[f"predict {model.name}"] = [*predict, "-o", f"{folder}/out.csv"]
        # In turns, so that a busy spell slows all alike. The first round warms up.
        _, *rounds = [
            [seconds(each, folder) for each in commands.values()] for _ in range(1 + given.repeats)
        ]
    medians = [statistics.median(column) for column in zip(*rounds, strict=True)]
    for name, median in zip(commands, medians, strict=True):
        print(f"{name:<30}{median:6.2f} s")
    print(f"{'target: 3 x import + 1 s':<30}{3 * medians[0] + 1:6.2f} s")


if __name__ == "__main__":
    main()
