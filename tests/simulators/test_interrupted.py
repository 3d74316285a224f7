import errno
import shutil
import signal
import subprocess
import sys
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import psutil
import pytest
from campaigns import Simulator, assert_gains, table, wait_for

from mde_jax._simulators.folder import Folder

RUNNER = """
import signal, sys
from concurrent.futures import ProcessPoolExecutor
import mde_jax as mde

signal.signal(signal.SIGINT, signal.default_int_handler)
job, folder, pool = sys.argv[1:]
options = {"executor": ProcessPoolExecutor(1)} if pool == "pool" else {"workers": 1}
mde.Campaign(job, folder, **options).run()
"""


@pytest.fixture
def simulator(tmp_path):
    return Simulator(tmp_path)


@pytest.mark.slow
def test_a_time_out_ends_the_whole_process_tree(simulator):
    campaign = simulator.campaign(timeout=3)
    with pytest.raises(RuntimeError, match="timed out after 3 s"):
        campaign.run(table("hang"))
    assert simulator.survivors() == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("blow", "pool"), [(signal.SIGINT, ""), (signal.SIGKILL, ""), (signal.SIGKILL, "pool")]
)
def test_a_stopped_runner_leaves_no_orphan_and_resumes(simulator, blow, pool):
    campaign = simulator.campaign()
    campaign.add(table("good", "hang", "good"))
    command = [sys.executable, "-c", RUNNER, simulator.job, simulator.folder, pool]
    runner = psutil.Popen(command, stderr=subprocess.DEVNULL)
    idle_workers = []
    try:
        wait_for(lambda: simulator.notes("pids"))
        idle_workers = runner.children()
        with pytest.raises(RuntimeError, match="Another runner"):
            campaign.run()
        runner.send_signal(blow)
        runner.wait(120)
        wait_for(lambda: not simulator.survivors())
        assert campaign.failures() == []
        simulator.mend()
        assert_gains(campaign.run(), 1, 2, 3)
        assert simulator.notes("started") == [1, 2, 2, 3]
    finally:
        for process in (runner, *idle_workers):
            if process.is_running():
                process.kill()


def test_a_full_disk_is_not_the_simulators_failure(simulator):
    campaign = simulator.campaign(workers=1)
    with pytest.raises(OSError, match="disk is full"):
        campaign.run(table("good", "full"))
    assert (campaign.failures(), campaign.pending()) == ([], ["run002"])
    simulator.mend()
    assert_gains(campaign.run(), 1, 2)
    assert simulator.notes("started") == [1, 2, 2]


def test_a_run_that_ended_but_was_not_recorded_is_not_repeated(simulator, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full"):
        patch.setattr(Folder, "save_run", refuse)
        simulator.campaign().run(table("good"))
    assert_gains(simulator.campaign().run(), 1)
    assert simulator.notes("started") == [1]


def test_a_process_pool_runs_without_jax_and_stays_open(simulator):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert_gains(simulator.campaign(executor=pool).run(table("good", "good")), 1, 2)
        assert not pool.submit(eval, "'jax' in __import__('sys').modules").result()


@pytest.mark.slow
def test_dask_goes_on_after_a_worker_is_killed(simulator):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        campaign = simulator.campaign(executor=client, timeout=150)
        assert_gains(campaign.run(table("good")), 1)
        future = background.submit(campaign.run, table("good", "hang"))
        wait_for(lambda: simulator.notes("pids"))
        simulator.mend()
        pids = {worker.pid for worker in cluster.workers.values()}
        hung = psutil.Process(int(simulator.notes("pids")[0]))
        next(parent for parent in hung.parents() if parent.pid in pids).kill()
        assert_gains(future.result(), 1, 2)
        wait_for(lambda: not simulator.survivors())

        by_address = simulator.campaign(executor=cluster.scheduler_address)
        assert_gains(by_address.run(table("good", "hang", "good")), 1, 2, 3)
    assert simulator.notes("started") == [1, 2, 2, 3]


@pytest.mark.parametrize(
    ("fate", "cause"),
    [("killed", "lost each worker"), ("cancelled", "cancelled"), ("closed", "shut down")],
)
def test_what_ends_a_dask_task_gets_the_advice_to_resume(simulator, fate, cause):
    distributed = pytest.importorskip("distributed")

    class Failing:
        def submit(self, *_):
            if fate == "closed":
                raise distributed.comm.CommClosedError
            future = Future()
            if fate == "killed":
                future.set_exception(distributed.KilledWorker("attempt-1", None, 3))
            else:
                future.cancel()
                future.set_running_or_notify_cancel()
            return future

    with pytest.raises(RuntimeError, match=f"{cause}.*run again to resume"):
        simulator.campaign(executor=Failing()).run(table("good"))
    assert simulator.campaign().counts() == (0, 0, 1)


@pytest.mark.parametrize("code", [143, 1])
def test_a_run_that_a_shutdown_reaches_first_is_repeated(simulator, code):
    (simulator.root / "exit").write_text(str(code))
    campaign = simulator.campaign()
    with ThreadPoolExecutor(1) as background:
        future = background.submit(campaign.run, table("hang"))
        wait_for(lambda: simulator.notes("pids"))
        program = psutil.Process(int(simulator.notes("pids")[0]))
        supervisor = program.parent()
        program.terminate()
        wait_for(lambda: program.pid not in simulator.survivors())
        supervisor.terminate()
        with pytest.raises(RuntimeError, match="stopped from outside"):
            future.result()
    assert campaign.counts() == (0, 0, 1)
    simulator.mend()
    assert_gains(campaign.run(), 1)


def test_an_ending_noted_while_its_run_is_forgotten_is_not_kept(tmp_path, monkeypatch):
    folder = Folder(tmp_path)
    (attempt := folder.run(0) / "attempt-0").mkdir(parents=True)
    remove = shutil.rmtree

    def overtaken(path, **options):
        """The supervisor of a killed runner writes just before the last folder would go."""
        if path == folder.run(0) and attempt.exists():
            (attempt / "ending.json").write_text("{}")
        else:
            remove(path, **options)

    monkeypatch.setattr(shutil, "rmtree", overtaken)
    folder.forget(0)
    assert [path.name for path in tmp_path.rglob("*")] == ["runs"]
