"""What mocks can show of Windows, on any system."""

import _thread
import os
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import psutil
import pytest
from campaigns import Simulator, from_files, table, wait_for

from mde_jax._simulators import processes
from mde_jax._simulators.jobs import command_job
from mde_jax._simulators.swmm import placing
from mde_jax._simulators.workers import supervisor

WINDOWS = SimpleNamespace(platform="win32", executable=sys.executable)
JOB = 'command = ["./model", "{{k}}"]\noutput = "out.csv"\n'


def program(path, value):
    path.write_text(f'#!/bin/sh\nprintf "time,y\\n1,{value}\\n2,$1\\n" > out.csv\n')
    path.chmod(0o755)


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(command_job, "sys", WINDOWS)
    monkeypatch.setenv("PATHEXT", ".COM;.EXE;.BAT")


def test_a_program_is_found_by_its_extension_and_watched(tmp_path, windows):
    program(tmp_path / "model", 1)
    program(tmp_path / "model.exe", 2)
    assert from_files(tmp_path, JOB).run({"k": [5]}).outputs.tolist() == [[2, 5]]
    program(tmp_path / "model.exe", 3)
    with pytest.raises(ValueError, match=r"job has changed.*model"):
        from_files(tmp_path, JOB)


def test_a_level_cannot_become_a_command_of_a_batch_file(tmp_path, windows):
    program(tmp_path / "model.bat", 1)
    with pytest.raises(ValueError, match="as code"):
        from_files(tmp_path, f'{JOB}levels.k = ["salt&pepper"]').run({"k": [0]})


def test_an_interrupt_that_wakes_no_lock_still_ends_the_runs(tmp_path, request):
    # A process that a shell starts in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    simulator = Simulator(tmp_path)

    def interrupt():  # as Ctrl-C on Windows, it only leaves a note for the main thread
        wait_for(lambda: simulator.notes("pids"))
        _thread.interrupt_main()

    threading.Thread(target=interrupt, daemon=True).start()
    campaign = simulator.campaign(timeout=60)
    with pytest.raises(KeyboardInterrupt):
        campaign.run(table("hang"))
    assert simulator.survivors() == []
    assert not list(campaign.folder.rglob(supervisor.ENDING))


def test_the_exit_code_of_ctrl_c_is_no_failure(tmp_path, monkeypatch):
    signals = []

    def interrupted(*_, **__):  # the console tells the supervisor a moment later
        threading.Timer(0.5, signals.append, [2]).start()
        return SimpleNamespace(wait=lambda _: 0xC000013A)

    monkeypatch.setattr(supervisor.subprocess, "Popen", interrupted)
    for name in ("kill_descendants", "_prctl"):
        monkeypatch.setattr(supervisor, name, lambda *_: None)
    with pytest.raises(SystemExit) as ending:
        supervisor._run(["model"], tmp_path, 60, signals, lambda: False)
    assert ending.value.code == supervisor.ABANDONED


def test_stopping_a_supervisor_that_cannot_tidy_up_ends_its_children(monkeypatch):
    monkeypatch.setattr(processes, "sys", WINDOWS)
    with subprocess.Popen(
        ["sh", "-c", "sleep 60 & echo $!; wait"], stdout=subprocess.PIPE
    ) as shell:
        child = psutil.Process(int(shell.stdout.readline()))
        processes.stop(shell)
    deadline = time.monotonic() + 20
    wait_for(lambda: not processes.alive(child) or time.monotonic() > deadline)
    assert not processes.alive(child)


def test_a_linked_file_is_copied_where_links_are_refused(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("A required privilege is not held by the client")

    for name in ("symlink", "link"):
        monkeypatch.setattr(os, name, refuse)
    (tmp_path / "rain.dat").write_text("wet")
    placing._link(tmp_path / "rain.dat", tmp_path / "linked.dat")
    assert (tmp_path / "linked.dat").read_text() == "wet"
