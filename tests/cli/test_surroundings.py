"""What goes on around every command: the compilation cache, and signs of life."""

import os
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

from mde_jax._cli.cache import private_folder, prune, start_cache
from mde_jax._cli.heartbeat import heartbeat

posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
COMMAND = """
import click
from mde_jax._cli.command import Command

@click.command(cls=Command)
def square():
    import jax
    print(jax.jit(lambda x: x * x)(3.0))

square(["-q"])
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def entries_after(tmp_path):
    usual = {key: x for key, x in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    env = usual | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = subprocess.run([sys.executable, "-c", COMMAND], capture_output=True, text=True, env=env)
    assert (done.returncode, done.stdout, done.stderr) == (0, "9.0\n", "")
    return list(tmp_path.glob("mde-jax/*/*-cache"))


@pytest.mark.slow
def test_the_cache_is_filled_and_a_damaged_entry_replaced(tmp_path):
    [entry] = entries_after(tmp_path)
    entry.write_bytes(b"damaged")
    assert entries_after(tmp_path) == [entry] and entry.read_bytes() != b"damaged"


@pytest.mark.parametrize(("folder", "is_on"), [("own", True), ("", True), (None, False)])
def test_the_users_own_setting_is_left_alone(tmp_path, monkeypatch, folder, is_on):
    values = {"jax_compilation_cache_dir": folder, "jax_enable_compilation_cache": is_on}
    monkeypatch.setattr(jax, "config", SimpleNamespace(values=values))
    assert start_cache() is None and not any(tmp_path.iterdir())


@posix
def test_only_a_private_folder_is_used(tmp_path, monkeypatch):
    folder = private_folder()
    assert folder == tmp_path / "mde-jax" and folder.stat().st_mode & 0o777 == 0o700
    with monkeypatch.context() as patch:
        patch.setattr("os.geteuid", lambda: folder.stat().st_uid + 1)
        assert private_folder() is None
    folder.chmod(0o770)
    assert private_folder() is None
    folder.chmod(0o700)
    folder.symlink_to(folder.rename(tmp_path / "elsewhere"))
    assert private_folder() is None


def test_a_folder_that_cannot_be_made_is_done_without(tmp_path):
    (tmp_path / "mde-jax").write_text("a file")
    assert private_folder() is None


def test_the_entries_used_longest_ago_are_dropped(tmp_path):
    (tmp_path / "host").mkdir()
    for name, used in {"a-cache": 300, "b-cache": 100, "c-cache": 200, "other": 1}.items():
        (path := tmp_path / "host" / name).write_bytes(bytes(10))
        os.utime(path, (used, 1))
    prune(tmp_path, 25)
    assert {Path(x).name for x in tmp_path.glob("host/*")} == {"a-cache", "c-cache", "other"}


def test_silent_work_gives_a_sign_of_life(monkeypatch):
    lines, spoke = [], threading.Event()

    class Log:
        write, flush = staticmethod(lines.append), staticmethod(spoke.set)
        isatty = staticmethod(bool)

    monkeypatch.setattr("sys.stderr", log := Log())
    with heartbeat(True, pause=0.01):
        assert spoke.wait(60)
    assert lines[0].startswith("Working: 0:") and sys.stderr is log
