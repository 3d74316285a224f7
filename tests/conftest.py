import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin when tests share the cores

import jax
import pytest
import systems

import mde_jax as mde

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # small cases spend their time compiling
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def learnt():
    """The reservoir, fitted with no equations."""
    return mde.fit(systems.reservoir_runs(), progress=False)


@pytest.fixture(scope="session")
def tuned():
    """The reservoir, fitted with a linear prior."""
    return mde.fit(systems.reservoir_runs(), systems.reservoir_prior(), progress=False)
