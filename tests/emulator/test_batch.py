"""Batches, devices, hosts and lowering for a GPU."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import systems

import mde_jax as mde
from mde_jax._algebra import recurrence as _recurrence
from mde_jax._emulator import batch
from mde_jax._mechanistic.conditioning import condition_on

STORED = Path(__file__).parents[1] / "stored" / "emulator-v1"
PARAMS = mde.design(systems.BOUNDS, 21, method="sobol")


def test_chunks_equal_vmap_and_compile_once(learnt):
    def summary(series):
        return {"peak": series.max(), "volume": series.sum()}

    whole = jax.vmap(learnt)(PARAMS)
    np.testing.assert_allclose(mde.emulate(learnt, PARAMS, chunk_size=8), whole)
    programs = batch._chunk_function.cache_info().misses
    for count in (21, 11):
        found = mde.emulate(learnt, PARAMS[:count], reduce=summary, chunk_size=8)
        np.testing.assert_allclose(found["peak"], whole[:count].max(axis=1))
    assert batch._chunk_function.cache_info().misses == programs + 1


def test_reduce_sees_what_it_closes_over_now(learnt):
    weights = np.ones(40)

    def total(series):
        return weights @ series

    before = mde.emulate(learnt, PARAMS, reduce=total)
    weights = np.append(weights[1:], 3.0)
    last = mde.emulate(learnt, PARAMS)[:, -1]
    np.testing.assert_allclose(mde.emulate(learnt, PARAMS, reduce=total), before + 2 * last)


def test_a_forcing_for_each_row_and_the_std(learnt):
    rain = systems.RAIN[None] * np.linspace(0.5, 2, 21)[:, None, None]
    expected = jax.vmap(learnt.predict)(PARAMS, rain)
    np.testing.assert_allclose(mde.emulate(learnt, PARAMS, rain, std=True), expected)
    with pytest.raises(ValueError, match="row 4, parameter 'param1'"):
        mde.emulate(learnt, np.where(np.arange(21)[:, None] == 4, np.nan, PARAMS))


SPLIT = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
path, hosts, host, address = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4]
if hosts > 1:
    jax.distributed.initialize(
        address, hosts, host,
        cluster_detection_method="deactivate", coordinator_bind_address=address,
    )
import mde_jax as mde
emulator = mde.load(path)
params = mde.design(emulator.runs.bounds, 37, method="sobol")
assert len(jax.devices()) == 2 * hosts
split = mde.emulate(emulator, params, chunk_size=16, devices=jax.devices())
np.testing.assert_allclose(split, mde.emulate(emulator, params), rtol=1e-10)
"""


@pytest.mark.parametrize(("hosts", "name"), [(1, "arrays"), (2, "no_forcing")])
def test_devices_and_hosts_equal_one_device(hosts, name):
    if hosts > 1 and not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's collectives listen on the host's name, which is not loopback here")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    command = [sys.executable, "-c", SPLIT, str(STORED / f"{name}.mde"), str(hosts)]
    processes = [
        subprocess.Popen(
            [*command, str(host), address], env=environment, stderr=subprocess.PIPE, text=True
        )
        for host in range(hosts)
    ]
    try:
        for process in processes:
            _, errors = process.communicate(timeout=200)
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["v3/learnt", "v4/swinging", "v1/linear", "v1/ode"])
def test_lowers_for_cuda(name, monkeypatch):
    monkeypatch.setattr(_recurrence, "on_accelerator", lambda: True)
    model = mde.load(STORED.parent / f"emulator-{name}.mde")._predictor
    inputs = model.inputs
    query = (inputs.params[:2], inputs.forcing[0] if inputs.forcing.ndim == 3 else inputs.forcing)
    batch = jax.vmap(lambda *arguments: model.mean(*arguments), (0, None))
    jobs = [(jax.value_and_grad(lambda *arguments: batch(*arguments).sum(), (0, 1)), query)]
    if name == "v1/linear":
        prior, plan = model.method.prior.system.prior, model.method.prior.system.plan
        outputs = np.zeros(model.method.prior.conditioning.present.shape)
        noise = model.method.prior.conditioning.noise
        jobs.append(
            (
                lambda y: jax.tree.leaves(condition_on(prior, plan, noise, inputs, y)),
                (outputs,),
            )
        )
    for function, arguments in jobs:
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        assert not re.search("callback|lapack", text)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and all("HIGHEST" in product for product in products)


def test_stores_parallel_in_time_equal_the_sequential_ones(monkeypatch):
    model = mde.load(STORED / "learnt.mde")._predictor
    query = (model.inputs.params[0], 1.3 * model.inputs.forcing)
    expected = jax.jit(lambda *given: model.mean(*given))(*query)
    monkeypatch.setattr(_recurrence, "on_accelerator", lambda: True)
    np.testing.assert_allclose(jax.jit(lambda *given: model.mean(*given))(*query), expected)


def test_a_wide_batch_on_an_accelerator_is_sequential(monkeypatch):
    monkeypatch.setattr(_recurrence, "on_accelerator", lambda: True)
    monkeypatch.setattr(_recurrence, "parallel", lambda apply, decay, push, start: -push)
    solve = jax.vmap(lambda push: _recurrence.solve_diagonal(np.full(2, 0.5), push, 0 * push[0]))
    np.testing.assert_allclose(solve(np.ones((5000, 2)))[0], [1, 1.5])
    np.testing.assert_allclose(solve(np.ones((5, 2)))[0], [-1, -1])


def test_a_surrogate_gives_in_a_batch_what_it_gives_in_a_call():
    emulator = mde.load(STORED.parent / "emulator-v3" / "layered.mde")
    assert emulator._predictor.limits is None
    found = mde.emulate(emulator, PARAMS, chunk_size=8)
    np.testing.assert_allclose(found, jax.vmap(emulator)(PARAMS), rtol=1e-12, atol=1e-12)
