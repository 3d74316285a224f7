"""The same table, saved or typed in many ways."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mde_jax import _files as files
from mde_jax._files import Options

PARAMS = "run,k,s max\na,0.5,1200.25\nb,-0.001,3\nc,2,4\n"
VALUES = [[0.5, 1200.25], [-0.001, 3], [2, 4]]
SERIES = "time,flow\n1,0.5\n2,1200.25\n3,-3\n"
SEMICOLONS = PARAMS.replace(",", ";")


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


SPELLINGS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "spaces": lambda text: text.replace("s max", "s_max").replace(",", "   "),
    "padded": lambda text: text.replace(",", " , "),
    "decimal comma": lambda text: text.replace(",", ";").replace(".", ","),
    "decimal comma, spaces": lambda text: text.replace(" ", "").replace(",", " ").replace(".", ","),
    "thousands": lambda text: text.replace("1200.25", '"1,200.25"'),
    "thousands points": lambda t: t.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "fortran": lambda text: text.replace("0.5", "5.0D-1"),
    "minus sign": lambda text: text.replace("-", "\u2212"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16, no mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"Zürich\n{text}".encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "title": lambda text: f"Results of 64 runs, 2024\n\n{text}",
    "notes": lambda text: f"Station,12\nDate,2024-01-31\nName,Mill Creek\n{text}",
    "comments": lambda text: "# one, 2\n" + text.replace("\n", "\n# a remark\n"),
    "commented header": lambda text: f"# {text}",
    "units": lambda text: text.replace("\n", "\n-,m3/s\n", 1),
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "trailing separators": lambda text: text.replace("\n", ",,\n"),
    "footer": lambda text: f"{text}\nEnd of the report\n",
    "declared separator": lambda text: "sep=;\n" + text.replace(",", ";"),
    "upper case": lambda text: text.replace("k,s max", "K,S  Max").replace("time", " TIME"),
    "no header": lambda text: text.split("\n", 1)[1],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_numbers(save, spelling):
    runs, _, values = files.read_params(save(SPELLINGS[spelling](PARAMS)), ["k", "s max"])
    assert runs == ("a", "b", "c")
    assert_array_equal(values, VALUES)
    times, values, _ = files.read_run_output(save(SPELLINGS[spelling](SERIES)), ["flow"])
    assert_array_equal(times, [1, 2, 3])
    assert_array_equal(values[:, 0], [0.5, 1200.25, -3])


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "NaN", "-nan(ind)", "#N/A", "#DIV/0!", "-"])
def test_gaps(save, gap):
    record = files.read_run_output(save(SERIES.replace("0.5", gap)))
    assert_array_equal(record.values[:, 0], [np.nan, 1200.25, -3])
    assert record.names == ("flow",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PARAMS.replace("0.5", "ca. 0.5"), r"table.csv, line 2, column 'k': 'ca. 0.5' is not a"),
        (PARAMS.replace("0.5,1200.25", "x,y"), "line 2"),
        (PARAMS.replace("0.5,1200.25", ","), "line 2, column 'k': the cell is empty"),
        (PARAMS.replace("0.5", "1_5"), "line 2"),
        (PARAMS.replace(",3", ",inf"), "line 3.*not a finite"),
        (PARAMS.replace(",3", ",3,5"), "line 3 has 4 cells"),
        (PARAMS.replace("0.5", "0,5"), "line 2 has 4 cells"),
        ("run,k,s\na,1,3 mm\nb,2,4 mm\n", "line 2, column 's'"),
        (PARAMS[:-3], "line 4 has 2 cells"),
        (PARAMS[:-5], "line 4 has 1 cells"),
        (PARAMS.replace("b,", '"b,'), "line 3.*quote"),
        (PARAMS.replace("b,", "a,"), "line 3.*already on line 2"),
        (PARAMS.replace("s max", "k"), "'k' 2 times"),
        (SEMICOLONS.replace(";3", ";3,5"), "line 3.*decimal mark"),
        ("run;k\na;1,234\nb;2\n", "line 2.*1234 or 1.234.*`decimal`"),
        ("run;k\na;1.234\nb;2\n", "`decimal`"),
        ("run,k\n", "no rows"),
        ("", "no rows"),
        (b"\x00\x01\x02" + bytes(range(256)), "not a text table"),
    ],
)
def test_errors_name_the_place(save, text, message):
    with pytest.raises(ValueError, match=message):
        files.read_params(save(text))


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_decimal_settles_doubt(save, decimal, value):
    path = save("run;k\na;1,234\n")
    assert files.read_params(path, options=Options(decimal=decimal)).values[0, 0] == value


def test_one_column_with_decimal_commas(save):
    path = save("k\n0,5\n1,25\n")
    with pytest.raises(ValueError, match="`decimal`"):
        files.read_params(path)
    values = files.read_params(path, options=Options(decimal=",")).values
    assert_array_equal(values, [[0.5], [1.25]])


def test_code_page_is_never_guessed_silently(save):
    path = save(PARAMS.replace("s max", "сток").encode("cp1251"))
    with pytest.warns(UserWarning, match="`encoding`"):
        files.read_params(path)
    assert files.read_params(path, options=Options(encoding="cp1251")).param_names[1] == "сток"


def test_gap_code_needs_explaining(save):
    path = save(SERIES.replace("-3", "-9999"))
    with pytest.raises(ValueError, match=r"line 4.*`missing`"):
        files.read_run_output(path)
    assert np.isnan(files.read_run_output(path, options=Options(missing=-9999)).values[2, 0])
    assert files.read_run_output(path, options=Options(missing="NA")).values[2, 0] == -9999


@pytest.mark.parametrize(
    "text",
    [
        "K,extra,k\n2,9,1\n4,9,3\n",
        ",k,K\n0,1,2\n1,3,4\n",
        '"k" "K"\n"1" 1 2\n"2" 3 4\n',
        "k [1/d],K (m)\n1,2\n3,4\n",
        "Rates,\nk,K\n1/d,m\n1,2\n3,4\n",
        "parameter,a,b\nK,2,4\nk,1,3\n",
        "1 2\n3 4\n",
    ],
)
def test_parameters_by_name(save, text):
    assert_array_equal(files.read_params(save(text), ["k", "K"]).values, [[1, 2], [3, 4]])


def test_parameters_named_like_units(save):
    params = files.read_params(save("Two masses,first try\nm,k\nkg,N/m\n1,2\n"))
    assert params.param_names == ("m", "k")


def test_numbered_rows_without_a_heading(save):
    path = save("2,0.5\n1,0.6\n3,0.7\n")
    assert files.read_params(path, ["k"]).run_names == ("2", "1", "3")
    with pytest.warns(UserWarning, match="counts the rows"):
        files.read_params(path)


@pytest.mark.parametrize("text", ["t\ta\tb\n1\t\t4\n2\t2\t\n", "t\ta\tb\n1\t\tNA\t4\n2\t2\tNA\n"])
def test_tabs_around_gaps_or_for_alignment(save, text):
    assert_array_equal(files.read_run_output(save(text)).values, [[np.nan, 4], [2, np.nan]])


def test_absent_parameter(save):
    with pytest.raises(ValueError, match="no parameter 'width'"):
        files.read_params(save(PARAMS), ["k", "width"])


@pytest.mark.parametrize(
    "text",
    [
        "name,lower,upper\nt,0,1\nm,2,3\n",
        "Max,unit,Parameter,default,Min\n3,kg,m,2.5,2\n1,s,t,0.5,0\n",
        "m,2,3\nt,0,1\n",
        "t,0,1\nm,2,3\n",
        ",m,t\nlower,2,0\nupper,3,1\n",
        "0,1\n2,3\n",
    ],
)
def test_bounds(save, text):
    assert_array_equal(files.read_bounds(save(text), ["t", "m"])[1], [[0, 1], [2, 3]])


def test_swapped_bounds(save):
    with pytest.raises(ValueError, match=r"line 2.*swap"):
        files.read_bounds(save("name,lower,upper\nk,2,1\n"))


def test_oversized_and_absent_files(tmp_path):
    path = tmp_path / "huge.csv"
    with pytest.raises(FileNotFoundError, match=r"huge\.csv"):
        files.read_params(path)
    with path.open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="past the limit"):
        files.read_params(path)


@pytest.mark.parametrize(
    "option", [{"encoding": "zip"}, {"time_zone": "Mars"}, {"decimal": ";"}, {"time_unit": "y"}]
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
        Options(**option)
