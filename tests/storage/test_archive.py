"""Saving, loading and float32."""

import dataclasses
import json
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems

import mde_jax as mde
from mde_jax._runs import replace_runs
from mde_jax._storage.schema import RECORDS

STORED = Path(__file__).parents[1] / "stored" / "emulator-v1"
EXPECTED = json.loads((STORED / "expected.json").read_text())
QUERY = np.array([0.9, 2.1])


class Cauchy(mde.Coupling):
    def correlation(self, a, b):
        return 1 / (1 + jnp.sum((a - b) ** 2))


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith(".json") else old.read(name))
    return target


def test_round_trip(learnt, tmp_path):
    mde.save(learnt, tmp_path / "model.mde")
    loaded = mde.load(tmp_path / "model.mde")
    assert jax.tree.structure(loaded) == jax.tree.structure(learnt)
    jax.tree.map(np.testing.assert_array_equal, loaded, learnt)
    assert [path.name for path in tmp_path.iterdir()] == ["model.mde"]


def test_coordinates_are_stored(learnt, tmp_path):
    places = np.arange(2.0 * len(learnt.runs.output_names)).reshape(-1, 2)
    runs = replace_runs(learnt.runs, coordinates=places)
    mde.save(dataclasses.replace(learnt, runs=runs), tmp_path / "model.mde")
    np.testing.assert_array_equal(mde.load(tmp_path / "model.mde").runs.coordinates, places)


def test_own_prior(tuned, tmp_path):
    mde.save(tuned, path := tmp_path / "model.mde")
    np.testing.assert_allclose(mde.load(path, systems.reservoir_prior())(QUERY), tuned(QUERY))
    with pytest.raises(ValueError, match="prior="):
        mde.load(path)
    parts, constants = tuned.prior.parts | {"initial": 1.1}, tuned.prior.constants
    for other in (mde.LinearPrior(**parts, constants=constants), systems.prior_of(systems.chain)):
        with pytest.raises(ValueError, match="`prior` is not the one"):
            mde.load(path, other)


def test_own_coupling(tmp_path):
    prior = systems.prior_of(systems.store)
    emulator = mde.condition(systems.random_runs(systems.store), prior, coupling=Cauchy([0.4, 2]))
    mde.save(emulator, path := tmp_path / "model.mde")
    np.testing.assert_allclose(mde.load(path, prior, coupling=Cauchy())(QUERY), emulator(QUERY))
    with pytest.raises(ValueError, match="is not the one"):
        mde.load(path, prior, coupling=mde.Matern())


def test_damaged_files(tmp_path):
    whole, path = (STORED / "learnt.mde").read_bytes(), tmp_path / "bad.mde"
    place = whole.index(b"\x93NUMPY") + 140
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for content in (b"", b"time,flow\n", whole[: len(whole) // 2], whole[:-30], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut off, damaged or not an emulator"):
            mde.load(path)
    rewritten(STORED / "linear.mde", path, lambda text: text.replace(b"logspm.drift", b"os.getcwd"))
    with pytest.raises(ValueError, match="damaged"):
        mde.load(path)
    rewritten(STORED / "learnt.mde", path, lambda x: x.replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(ValueError, match="no release wrote format 2"):
        mde.load(path)
    rewritten(
        STORED / "learnt.mde", path, lambda text: text.replace(b'"version": 1', b'"version": 5')
    )
    with pytest.raises(ValueError, match="Upgrade"):
        mde.load(path)


def test_a_failed_save_keeps_the_old_file(learnt, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    (path := tmp_path / "model.mde").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        mde.save(learnt, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["no_forcing", "arrays"])
def test_inside_a_float32_program(name):
    exact = mde.load(STORED / f"{name}.mde")
    params = exact.runs.bounds.mean(axis=1)
    mean, std = map(np.asarray, exact.predict(params))
    assert exact.astype("float32")(params).dtype == np.float32
    with jax.enable_x64(False):
        single = mde.load(STORED / f"{name}.mde")
        found, pullback = jax.vjp(single, jnp.asarray(params))
        slope = np.asarray(pullback(jnp.ones_like(found))[0])
    assert found.dtype == slope.dtype == np.float32
    assert np.linalg.norm(np.asarray(found) - mean) < 0.1 * np.linalg.norm(std)
    expected = jax.grad(lambda p: exact(p).sum())(params) * params
    assert np.linalg.norm(slope * params - expected) < 1e-3 * np.linalg.norm(expected)


def test_float32_is_refused_when_covectors_cancel():
    runs, coupling = systems.reservoir_runs(40), mde.SquaredExponential(30)
    with pytest.raises(ValueError, match="rounding moves 'output1'"):
        mde.condition(runs, systems.reservoir_prior(), coupling=coupling).astype("float32")


class Store(mde.Prior):
    rate: mde.Constant

    def drift(self, params, forcing):
        return [[-self.rate.value * params[0]]]

    def source(self, params, forcing):
        return [forcing[0] * params[1]]

    def readout(self, params, forcing):
        return [self.rate.value * params[0]]

    def initial(self, params):
        return [1.0]


def own_parts(name):
    """What the stored emulators were made with, and their files cannot hold."""
    ode = mde.ODEPrior(
        lambda s, p, f: p[1] * f - 0.3 * p[0] * s**1.25, lambda s, p, f: 0.3 * p[0] * s**1.25, [1.0]
    )
    return {
        "own_linear": {"prior": systems.reservoir_prior()},
        "hybrid": {"prior": systems.reservoir_prior()},
        "own_subclass": {"prior": Store(mde.Constant(0.3, 0.01, 2.0)), "coupling": Cauchy()},
        "own_ode": {"prior": ode},
    }.get(name, {})


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_still_opens(name):
    """The files and the numbers are those of release 0.1.0."""
    expected, emulator = EXPECTED[name], mde.load(STORED / f"{name}.mde", **own_parts(name))
    forcing = emulator.runs.forcing
    if forcing is not None:
        forcing = 1.1 * (forcing[0] if forcing.ndim == 3 else forcing)
    found = emulator.predict(expected["params"], forcing)
    np.testing.assert_allclose(found[0], expected["mean"], rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(found[1], expected["std"], rtol=1e-4)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *((3, name) for name in ("layered", "added", "learnt", "own_linear", "hybrid", "noisy")),
        *((4, name) for name in ("swinging", "increments", "delayed", "field", "selected")),
    ],
)
def test_later_versions_still_open(version, name):
    """`learnt` and `own_linear` have clusters of steps, which `fit` no longer makes."""
    folder = STORED.with_name(f"emulator-v{version}")
    expected = json.loads((folder / "expected.json").read_text())[name]
    emulator = mde.load(folder / f"{name}.mde", **own_parts(name))
    found = emulator.predict(QUERY, expected["forcing"] and np.array(expected["forcing"]))
    np.testing.assert_allclose(found[0], expected["mean"], rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(found[1], expected["std"], rtol=1e-4)


def test_the_schema_has_every_field_of_its_modules():
    for record in RECORDS.values():
        fields = {field.name for field in dataclasses.fields(record.module)}
        assert {*record.attributes.values(), *record.unstored.split()} == fields


def test_version_1_says_to_fit_again_for_other_lengths(tmp_path):
    mde.save(first := mde.load(STORED / "by_run.mde"), tmp_path / "again.mde")
    again, rain = mde.load(tmp_path / "again.mde"), first.runs.forcing[0]
    np.testing.assert_array_equal(again.predict(QUERY, rain), first.predict(QUERY, rain))
    for call in (lambda: again(QUERY, rain[:5]), lambda: again.start(QUERY)):
        with pytest.raises(ValueError, match="Fit it again"):
            call()


def test_a_retired_option_survives_another_save(tmp_path):
    mde.save(old := mde.load(STORED.with_name("emulator-v3") / "learnt.mde"), tmp_path / "new.mde")
    jax.tree.map(np.testing.assert_array_equal, mde.load(tmp_path / "new.mde"), old)
