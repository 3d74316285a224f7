import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde
from mde_jax._runs import Space, declared, narrowed, replace_runs
from mde_jax._storage.schema import decode, encode

SOILS = ("clay", "sand", "loam")
BOUNDS = {"rate": (1e-4, 1, "log"), "cells": (-1, 2, "integer"), "soil": SOILS, "gain": (0, 2)}


def runs_of(params, **options):
    return mde.Runs(params, np.ones((len(params), 2)), [1.0, 2.0], **options)


@pytest.mark.parametrize("count", [12, 13, 14, 24])
def test_design_gives_each_decade_and_value_its_share(count):
    rate, cells, soil, _ = mde.design(BOUNDS, count, seed=count).T
    strata = np.floor((np.log10(rate) + 4) / 4 * count)
    assert_array_equal(np.sort(strata), range(count))
    for column, values in ((cells, [-1, 0, 1, 2]), (soil, [0, 1, 2])):
        found, counts = np.unique(column, return_counts=True)
        assert found.tolist() == values and np.ptp(counts) <= 1


def test_replicates_are_adjacent():
    once = mde.design(BOUNDS, 4)
    assert_array_equal(mde.design(BOUNDS, 4, replicates=3), once[np.arange(12) // 3])


def test_unit_cube_there_and_back():
    space, params = declared(BOUNDS), mde.design(BOUNDS, 32, method="sobol")
    assert_allclose(space.from_unit(space.to_unit(params)), params)
    assert_allclose(space.to_unit(np.array([[0.01, -1, 1, 2]])), [[0.5, 0.125, 0.5, 1]])


def test_wide_linear_range_gets_a_hint_unless_it_is_stated():
    with pytest.warns(UserWarning, match="'k' span three decades"):
        mde.design({"k": (1e-3, 1), "m": (0, 1e6)}, 4)
    with warnings.catch_warnings(action="error"):
        mde.design([(1e-3, 1, "linear"), (1e-3, 1, "log"), (1, 999)], 4)


def test_design_takes_a_data_frame_of_bounds():
    table = pd.DataFrame(
        {"lower": [1, None], "upper": [9, None], "scale": ["log", None], "levels": [None, "a|b"]}
    )
    assert_array_equal(mde.design(table, 4), mde.design([(1, 9, "log"), ("a", "b")], 4))
    assert_array_equal(mde.design(table[["lower", "upper"]][:1], 4), mde.design([(1, 9)], 4))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ((0, 1, "log"), "above 0"),
        ((0.5, 3, "integer"), "Make them whole"),
        ((1, 2, "cubic"), "linear, log or integer"),
        (("a", "a"), "distinct"),
        ("a||b", "empty"),
    ],
)
def test_bad_rows_are_refused(row, words):
    with pytest.raises(ValueError, match=words):
        mde.design({"k": row}, 4)


def test_runs_take_texts_and_keep_their_kinds():
    rows = [[0.1, 2, "Sand", 1.0], [0.2, 0, "clay", 0.5]]
    frame = pd.DataFrame(rows, columns=list(BOUNDS))
    kinds = {"scales": {"rate": "log", "cells": "integer"}, "levels": {"soil": SOILS}}
    for runs in (runs_of(rows, bounds=BOUNDS), runs_of(frame, **kinds)):
        assert runs.params[:, 2].tolist() == [1, 0]
        for kept in (runs[:1], replace_runs(runs, start=-1.0)):
            assert kept.scales == ("log", "integer", "linear", "linear")
            assert kept.levels == ((), (), SOILS, ()) and kept.bounds[2].tolist() == [0, 2]


@pytest.mark.parametrize(
    ("row", "words"),
    [([0, 1, 0, 1], "above 0"), ([1, 0.5, 0, 1], "whole"), ([1, 1, 3, 1], "none of its levels")],
)
def test_runs_must_be_of_their_kind(row, words):
    with pytest.raises(ValueError, match=words):
        runs_of([row], bounds=BOUNDS)


def test_levels_that_are_numbers_go_by_their_text_under_a_name():
    levels = {"order": ("1", "2", "4")}
    assert runs_of(pd.DataFrame({"order": [1, 4]}), levels=levels).params.tolist() == [[0], [2]]
    assert runs_of([[1], [2]], bounds=levels).params.tolist() == [[1], [2]]


def test_narrowing_keeps_the_kinds_and_may_skip_a_level():
    runs = runs_of(mde.design(BOUNDS, 4), bounds=BOUNDS)
    space = narrowed(runs, {"soil": ("loam", "clay"), "rate": (0.01, 1), "gain": (1, 2, "log")})
    assert space.values(2) == [0, 2] and space.logged.tolist() == [True, False, False, True]
    assert narrowed(runs, runs.bounds).values(2) == [0, 1, 2]
    assert narrowed(runs, {"soil": "sand"}).values(2) == [1]
    assert Space.of(runs).named([1, 2, 2, 0])["soil"] == "loam"


def test_kinds_are_stored():
    runs, arrays = runs_of(mde.design(BOUNDS, 4), bounds=BOUNDS), {}
    again = decode(json.loads(json.dumps(encode(runs, "runs", arrays))), arrays)
    assert (again.scales, again.levels) == (runs.scales, runs.levels)
