"""Checks, limits, messages and atomic writes."""

import numpy as np
import pytest
from scipy.stats import norm
from threadpoolctl import threadpool_info, threadpool_limits

import mde_jax as mde
from mde_jax import _base as base


@pytest.mark.parametrize("level", [0.5, 0.9, 0.999])
def test_half_width(level):
    assert base.half_width(level) == pytest.approx(norm.interval(level)[1], rel=1e-12)


def test_numbers_are_a_copy_in_float64_with_nan_where_masked():
    found = base.as_numbers(np.ma.array([1, 2], mask=[0, 1]), "x")
    np.testing.assert_array_equal(found, [1, np.nan])
    given = np.ones(2)
    assert not np.shares_memory(base.as_numbers(given, "x"), given)
    assert base.as_numbers(np.float32([1]), "x").dtype == np.float64


REFUSED = {
    "between 0 and 1": lambda: base.half_width(90),
    "complex": lambda: base.as_numbers([1j], "x"),
    "dates": lambda: base.as_numbers(np.array(["2020-01-01"], "M8[D]"), "x"),
    "rectangular": lambda: base.as_numbers([[1, 2], [3]], "x"),
    "'a' 2 times": lambda: base.as_names(["a", "a"], 2, "names", "x"),
    "1 names; give 2": lambda: base.as_names("ab", 2, "names", "x"),
    "'b' run from 2 to 1": lambda: base.as_bounds([(0, 1), (2, 1)], ["a", "b"]),
    "inf at parameter 'a', side 'upper'": lambda: base.as_bounds([(0, np.inf)], ["a"]),
    "whole number": lambda: base.require_count(2.0, "x"),
    "1 or more": lambda: base.require_count(0, "x"),
    "runs is past the limit": lambda: base.check_ensemble_size(2001, 1),
    "runs x steps x outputs": lambda: base.check_ensemble_size(2000, 10_000, 11),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_a_limit_itself_is_allowed():
    base.require_at_most(3, 3, "runs", "")
    with pytest.raises(ValueError, match="4 runs"):
        base.require_at_most(4, 3, "runs", "")


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r"\[swmm\]"):
        base.import_extra("mde_jax.absent", "swmm")


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), base.atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with base.atomic_write(path) as file:
        file.write(b"new")
    assert path.read_text() == "new" and list(tmp_path.iterdir()) == [path]


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning) as caught:
        mde.Runs([[0], [1], [2]], [[1, 2], [2, 3], [np.nan, np.nan]], [1, 2])
    assert {each.filename for each in caught} == {__file__}


def test_blas_gets_one_thread_and_then_its_own_again():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        with base.one_blas_thread():
            assert threads() == {1}
        assert threads() == before
