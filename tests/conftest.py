import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

# Small cases spend their time compiling. Workers and notebooks inherit these settings.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# MDE_AS_USERS=1 leaves XLA's optimisations on and all cores free, as in a user's program.
if not os.environ.get("MDE_AS_USERS"):
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin on shared cores
    flags = "--xla_cpu_parallel_codegen_split_count=1"
    if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it no longer knows
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    # Where workers fill the machine, each keeps to one core: XLA's threads would get in the way.
    if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if int(os.environ["PYTEST_XDIST_WORKER_COUNT"]) == len(cores):
            os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})

import cloudpickle
import jax
import network
import pytest
import systems
from filelock import FileLock

import mde_jax as mde

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few cycles


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """`shared(name, make)` calls `make` in the first worker that asks; the others get a copy."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent

    def get(name, make):
        # Pickled, since the tests of `save` and `load` need an emulator that saw neither.
        file = folder / f"{name}.pickle"
        with FileLock(folder / f"{name}.lock"):
            if not file.exists():
                file.write_bytes(cloudpickle.dumps(make()))
            return cloudpickle.loads(file.read_bytes())

    return get


@pytest.fixture(scope="session")
def learnt(shared):
    """The reservoir, fitted with no equations."""
    return shared("learnt", lambda: mde.fit(systems.reservoir_runs(), progress=False))


@pytest.fixture(scope="session")
def tuned(shared):
    """The reservoir, fitted with a linear prior."""
    runs, prior = systems.reservoir_runs(), systems.reservoir_prior()
    return shared("tuned", lambda: mde.fit(runs, prior, progress=False))


@pytest.fixture(scope="session")
def forced(shared):
    """The reservoir, fitted to runs that each have their own rain and length."""
    return shared("forced", lambda: mde.fit(systems.rainy_runs(), progress=False))


def _field(forcing):
    runs = network.with_gaps(network.runs(forcing=forcing))
    return mde.fit(runs, positive=True, quick=True, progress=False)


@pytest.fixture(scope="session")
def field(shared):
    """Twenty outputs with gaps, and no forcing."""
    return shared("field", lambda: _field(None))


@pytest.fixture(scope="session")
def shared_field(shared):
    """The same under one forcing."""
    return shared("shared_field", lambda: _field("shared"))


@pytest.fixture(scope="session")
def forced_field(shared):
    """The same, with rain of its own for each run."""
    return shared("forced_field", lambda: _field("by run"))
