import numpy as np
import pytest

import mde_jax as mde
from mde_jax._files import read_bounds
from mde_jax._study import box_around, write_bounds
from mde_jax._study.plan import read_plan


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows(tmp_path, encoding):
    text = "job = 'Zürich\\job.toml'\r\n[fit]\r\nlimits = [0, inf]\r\n"
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    plan = read_plan(tmp_path / "a.toml")
    assert (plan.job, plan.fit.limits) == (str(tmp_path / "Zürich" / "job.toml"), (0, np.inf))


@pytest.mark.parametrize(
    ("setting", "needed"), [("power = 0.5", False), ("power = 'infer'", True), ("noise = 2", True)]
)
def test_the_likelihood_is_used_where_a_setting_needs_it(tmp_path, setting, needed):
    (tmp_path / "a.toml").write_text(f"job = 'job.toml'\n[calibrate]\n{setting}")
    assert read_plan(tmp_path / "a.toml").calibrate.needs_likelihood == needed


def test_narrower_bounds_keep_their_scales_and_categories(tmp_path):
    bounds = {"k": (1e-4, 1, "log"), "cells": (1, 9, "integer"), "soil": ("clay", "sand", "loam")}
    params = np.array([[0.01, 2, 0], [0.1, 5, 2]])
    runs = mde.Runs(params, np.eye(2), [1, 2], bounds=bounds, param_names=list(bounds))
    write_bounds(tmp_path / "next.csv", box_around(runs, params))
    rows = read_bounds(tmp_path / "next.csv")[1]
    assert rows == [(0.01, 0.1, "log"), (2, 5, "integer"), ("clay", "loam")]
