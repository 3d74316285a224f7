import atexit
import os
import shutil
import tempfile

# Small cases spend their time compiling. Workers and notebooks inherit these settings.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin when tests share the cores

import jax
import pytest
import systems

import mde_jax as mde

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def learnt():
    """The reservoir, fitted with no equations."""
    return mde.fit(systems.reservoir_runs(), progress=False)


@pytest.fixture(scope="session")
def tuned():
    """The reservoir, fitted with a linear prior."""
    return mde.fit(systems.reservoir_runs(), systems.reservoir_prior(), progress=False)
