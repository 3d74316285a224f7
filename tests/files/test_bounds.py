import numpy as np
import pandas as pd
import pytest

import mde_jax as mde
from mde_jax import _files as files

SOILS = ("clay", "sand", "none")
ROWS = [(0.5, 100, "log"), (2, 5, "integer"), SOILS, (0, 1)]
BOUNDS = """name,lower,upper,scale,levels
rate,0.5,100,Log,
cells,2,5,integer,
soil,,,,clay | sand|none
gain,0,1,,
"""
OUTPUTS = pd.DataFrame({"time": [1, 2], "a": [1, 2], "b": [3, 4]})


@pytest.fixture
def save(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_scales_and_levels_in_every_kind_of_table(save):
    path = save(BOUNDS)
    local = save(BOUNDS.replace(",", ";").replace(".", ","), "local.csv")
    names = ("rate", "cells", "soil", "gain")
    for source in (path, local, pd.read_csv(path), dict(zip(names, ROWS, strict=True))):
        assert files.read_bounds(source) == (names, ROWS)


@pytest.mark.parametrize("head", ["name,levels", "name,lower,upper,levels"])
def test_bars_between_levels_do_not_separate_columns(save, head):
    gap = "," * head.count(",")
    text = f"{head}\nsoil{gap}a|b|c|d|e|f|g\npipe{gap}1|2|3|4|5|6|7\n"
    assert files.read_bounds(save(text))[1] == [tuple("abcdefg"), tuple("1234567")]


def test_a_parameter_may_be_called_scale(save):
    found = files.read_bounds(save(",scale,levels\nlower,1,2\nupper,3,4\n"))
    assert found == (("scale", "levels"), [(1, 3), (2, 4)])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("k,0,1,log,", "line 6.*above 0"),
        ("k,0,1,square,", "line 6.*linear, log or integer"),
        ("k,0,1,,a|b", "no lower or upper"),
        ("k,,,,a;b", "bars"),
        ("k,,,,", "empty"),
    ],
)
def test_faults_name_their_line(save, line, words):
    with pytest.raises(ValueError, match=words):
        files.read_bounds(save(f"{BOUNDS}{line}\n"))


def test_categories_are_text_in_tables(save, tmp_path):
    params = save("soil,run,rate,cells,gain\nnone,a,1,2,0\nClay,b,2,3,1\n", "params.csv")
    runs = mde.read_runs(params, OUTPUTS, bounds=save(BOUNDS))
    assert runs.params[:, 0].tolist() == [2, 0] and runs.levels[0] == SOILS
    assert runs.scales == ("linear", "log", "integer", "linear")
    files.write_params(params, runs.run_names, runs.param_names, runs.params, runs.levels)
    assert params.read_text().splitlines()[1] == "a,none,1,2,0"
    again = files.read_params(params, runs.param_names, levels=runs.levels)
    np.testing.assert_array_equal(again.values, runs.params)
    with pytest.raises(ValueError, match=r"line 3.*'peat' is none of"):
        mde.read_runs(save("run,soil\na,clay\nb,peat\n"), OUTPUTS, levels={"soil": SOILS})


def test_category_in_a_table_with_a_row_for_each_parameter(save):
    params = save("parameter,a,b\nrate,1,2\nsoil,sand,clay\n")
    runs = mde.read_runs(params, OUTPUTS, levels={"soil": SOILS})
    assert runs.params.tolist() == [[1, 1], [2, 0]]


def test_rows_of_categories_are_neither_headings_nor_footers(save):
    text = "Bounds of the study\nname,lower,upper,levels\ns,,,a|b\nk,0,1,\nm,,,c|d\nSee the notes\n"
    assert files.read_bounds(save(text)) == (("s", "k", "m"), [("a", "b"), (0, 1), ("c", "d")])
    assert files.read_bounds(save("lower,upper,levels\n,,a|b\n0,1,\n"))[1] == [("a", "b"), (0, 1)]
    runs = mde.read_runs(save("run,soil\na,sand\nb,clay\n"), OUTPUTS, levels={"soil": SOILS})
    assert runs.params.tolist() == [[1], [0]]


def test_undeclared_text_is_left_out_with_advice(save):
    with pytest.warns(UserWarning, match="'soil'.*`levels`"):
        runs = mde.read_runs(save("run,rate,soil\na,1,clay\nb,2,clay\n"), OUTPUTS)
    assert runs.param_names == ("rate",)
