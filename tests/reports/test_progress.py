"""What a terminal and a log file get to see while work goes on."""

import io
import sys
import threading

import pytest

from mde_jax._base import messages, progress_bar


class Stream(io.StringIO):
    def __init__(self, screen):
        super().__init__()
        self.screen, self.spoke_unasked = screen, threading.Event()

    def isatty(self):
        return self.screen

    def write(self, text):
        count = super().write(text)
        if threading.current_thread() is not threading.main_thread():
            self.spoke_unasked.set()
        return count


@pytest.mark.parametrize("screen", [True, False])
def test_it_speaks_while_the_work_is_silent(screen, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(screen))
    monkeypatch.setattr(messages, "_TICK", 0.01)
    monkeypatch.setattr(messages, "_SHORTEST_PAUSE", 0.01)
    with progress_bar("Compiling", 3, True):
        assert stream.spoke_unasked.wait(60)
    assert ("\r" in stream.getvalue()) == screen and "Compiling" in stream.getvalue()


def test_a_night_takes_few_lines_with_a_total_and_an_estimate(capsys, monkeypatch):
    monkeypatch.setattr(messages, "_TICK", 1e6)
    with progress_bar("Running", 36_000, True, " runs") as bar:
        for second in range(1, 36_000):
            bar.update()
            bar._show(second)
    lines = capsys.readouterr().err.splitlines()
    assert lines[1] == "Running: 4 of 36000 runs, 0:04 gone, about 9:59:56 left"
    assert 100 < len(lines) < 250


def test_it_can_be_silent(capsys):
    with progress_bar("Running", 2, False) as bar:
        bar.update(2)
    assert capsys.readouterr().err == ""
