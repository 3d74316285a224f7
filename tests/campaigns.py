"""A simulator that misbehaves on request, for the campaign tests."""

import contextlib
import json
import time

import numpy as np
import psutil

import mde_jax as mde

TIMES = np.arange(1.0, 7.0)
MODES = ("good", "crash", "hang", "silent", "half", "nan", "killed", "garbage", "full")

# It notes each start outside the campaign. While the file `mended` exists, it behaves.
SCRIPT = f"""
import os, signal, subprocess, sys, time
from pathlib import Path

notes = Path(sys.argv[1])
gain, mode = map(float, Path("input.txt").read_text().split())
mode = "good" if (notes / "mended").exists() else {MODES}[int(mode)]

def note(name, text):
    with open(notes / name, "a") as file:
        file.write(f"{{text}}\\n")

note("started", gain)
print("running", mode, flush=True)
if mode == "crash":
    sys.exit("the solver diverged")
if mode == "killed":
    os.kill(os.getpid(), signal.SIGKILL)
if mode == "full":
    sys.exit("write failed: No space left on device")
if mode == "hang":
    if (notes / "exit").exists():  # as a program that tidies up when it is told to stop
        signal.signal(signal.SIGTERM, lambda *_: os._exit(int((notes / "exit").read_text())))
    sleep = [sys.executable, "-c", "import time; time.sleep(200)"]
    daemon = subprocess.Popen(sleep, start_new_session=True)
    note("pids", f"{{os.getpid()}} {{daemon.pid}}")
    time.sleep(200)
rows = [f"{{t}},{{gain * t}}" for t in range(1, 4 if mode == "half" else 7)]
if mode == "nan":
    rows[3] = "4,NaN"
if mode != "silent":
    Path("out.csv").write_text("oops" if mode == "garbage" else "\\n".join(["time,level", *rows]))
"""


class Simulator:
    def __init__(self, root):
        self.root, self.job, self.folder = root, root / "job.toml", root / "campaign"
        (root / "model.py").write_text(SCRIPT)
        (root / "input.txt").write_text("{{gain}} {{ mode }}\n")
        command = json.dumps(["python", "model.py", str(root)])
        self.job.write_text(f'command = {command}\ntemplates = ["input.txt"]\noutput = "out.csv"\n')

    def campaign(self, **options):
        names = ["gain", "mode"]
        return mde.Campaign(self.job, self.folder, param_names=names, progress=False, **options)

    def notes(self, name):
        path = self.root / name
        return sorted(map(float, path.read_text().split())) if path.exists() else []

    def mend(self):
        (self.root / "mended").touch()

    def survivors(self):
        left = []
        for pid in self.notes("pids"):
            with contextlib.suppress(psutil.NoSuchProcess):
                if psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE:
                    left.append(pid)
        return left


def from_files(root, job, **files):
    """`model_py` is the text of model.py."""
    for name, text in files.items():
        (root / name.replace("_", ".")).write_text(text)
    (root / "job.toml").write_text(job)
    return mde.Campaign(root / "job.toml", root / "campaign", progress=False)


def table(*modes):
    """Run number i has the gain i, and so the outputs i * TIMES."""
    return [[gain, MODES.index(mode)] for gain, mode in enumerate(modes, 1)]


def assert_gains(runs, *gains):
    np.testing.assert_array_equal(runs.times, TIMES)
    np.testing.assert_array_equal(runs.params[:, 0], gains)
    np.testing.assert_allclose(runs.outputs, np.outer(gains, TIMES))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
