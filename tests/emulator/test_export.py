"""An exported emulator runs, and differentiates, where the package is not loaded."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import systems

import mde_jax as mde

ELSEWHERE = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
exported = jax.export.deserialize(bytearray(open("model.bin", "rb").read()))
params, rain = np.load("params.npy"), np.load("rain.npy")
np.save("flows.npy", exported.call(params, rain))
np.save("slope.npy", jax.grad(lambda x: exported.call(x, rain).sum())(params[:2]))
assert "mde_jax" not in sys.modules and exported.platforms == ("cpu", "cuda")
"""


def test_in_another_process(forced, tmp_path):
    params, rain = mde.design(systems.BOUNDS, 3), systems.showers(50, 0)
    exported = mde.export(forced, forcing=True, steps=50)
    (tmp_path / "model.bin").write_bytes(exported.serialize(vjp_order=1))
    np.save(tmp_path / "params.npy", params)
    np.save(tmp_path / "rain.npy", rain)
    subprocess.run([sys.executable, "-c", ELSEWHERE], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "flows.npy"), mde.emulate(forced, params, rain))
    moved = [
        mde.emulate(forced, params + np.array([step, 0]), rain).sum(axis=1)
        for step in (1e-5, -1e-5)
    ]
    np.testing.assert_allclose(
        np.load(tmp_path / "slope.npy")[:, 0], (moved[0] - moved[1])[:2] / 2e-5, 1e-5
    )
    with pytest.raises(ValueError, match="forcing=True"):
        mde.export(forced)


@pytest.mark.parametrize("name", ["learnt", "tuned"])
def test_under_the_designs_forcing(request, name):
    emulator, params = request.getfixturevalue(name), mde.design(systems.BOUNDS, 3)
    exported = mde.export(emulator)
    np.testing.assert_allclose(exported.call(params), jax.vmap(emulator)(params))
    # Only what is serialised can lack the gradient, so that is what must give it.
    again = jax.export.deserialize(exported.serialize(vjp_order=1))
    weights = np.cos(np.arange(40.0))
    slope = jax.grad(lambda rows: (again.call(rows) @ weights).sum())(params)
    for column, step in enumerate(1e-5 * np.eye(2)):
        above, below = (mde.emulate(emulator, params + x[None]) @ weights for x in (step, -step))
        np.testing.assert_allclose(slope[:, column], (above - below) / 2e-5, rtol=1e-4)
