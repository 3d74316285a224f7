import base64
import html
import re

import numpy as np
import systems
from reservoir import basis, linear_emulator

import mde_jax as mde
from mde_jax._calibration import outcome_of
from mde_jax._study import Accepting, Logger, report


def simulator(params, forcing):
    return np.outer(basis(forcing) @ params[:2], [1, 2]) + 0.25  # which the emulator lacks


def test_the_report_has_what_an_engineer_hands_in(tmp_path):
    truth = np.outer(basis() @ [1.8, 0.4], [1, 2])
    gauges = {"flow": truth[:, 0], "load": truth[:, 1].reshape(-1, 8).sum(axis=1)}
    times = {"flow": systems.TIMES, "load": systems.TIMES[7::8]}
    later = {"flow": basis(systems.RAIN[::-1]) @ [1.8, 0.4]}
    events = [
        mde.Event(gauges, times, measured_as={"load": "total"}, name="<b>$wet$"),
        mde.Event(later, forcing=systems.RAIN[::-1], held_back=True, name="dry"),
    ]
    found = mde.calibrate(linear_emulator(2), events, objective="least_squares", starts=2)
    refined = mde.refine(found, simulator, budget=2, progress=False)
    outcome = outcome_of(found, found.score(params=found.start), refined)
    logger = Logger(print, False, list, "mde-jax a&b")
    report(outcome, None, Accepting(), tmp_path / "report.html", logger, title="Title", stated=[])
    text = (tmp_path / "report.html").read_text()

    rows = [re.findall("<td.*?>(.*?)</td>", row) for row in re.findall("<tr>(.*?)</tr>", text)]
    cells = {tuple(map(html.unescape, row[:2])): row[2:] for row in rows}
    middle = basis() @ [1.25, 1.0]
    before = 1 - np.mean((middle - truth[:, 0]) ** 2) / truth[:, 0].var()
    flow_rows = [row for row in rows if row[1:2] == ["before, emulated"]]
    assert flow_rows[0][2] == f"{before:.4f}" and len(flow_rows) == 3
    nse, _, peak, _, lag, count = cells["dry", "after, simulated"]
    assert float(nse) == round(1 - 0.25**2 / later["flow"].var(), 4)
    assert (peak, lag, count) == (f"{0.25 / later['flow'].max():+.1%}", "+0 d", "40")
    assert "not identified" in cells["idle", "1e-07 to 3e-07"][-1]
    assert "flow (L/s): held back" in text and "<b>" not in text
    assert "mde-jax a&amp;b" in text and f"numpy {np.__version__}" in text

    figures = [base64.b64decode(x).decode() for x in re.findall('base64,(.*?)"', text)]
    assert len(figures) == 5 and "not determined by the data" in figures[0]
    for words in ("flow (L/s)", "(mm/d)", "Feb", "after, simulated", "&lt;b&gt;$wet$: flow"):
        assert words in figures[2]
