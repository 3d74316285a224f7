"""Programs that are run through PEST's templates and instructions."""

import numpy as np
import pytest
from campaigns import from_files
from numpy import nan
from numpy.testing import assert_allclose
from pest_case import CLASSIC, FORMS, NAME, write

from mde_jax._simulators import read_job_file, write_model
from mde_jax._simulators.pest.instructions import Instructions
from mde_jax._simulators.pest.template import fitted

JOB = 'command = ["python", "model.py"]\n'
# It reads fields of fixed width, and runs dry after the first day if hk is large.
MODEL = """
line, again = open("in.txt").read().splitlines()
hk, vk, rech, depth = (float(line[i : i + 10]) for i in range(0, 40, 10))
assert float(again) == hk
with open("out/heads.txt", "w") as file:
    for day in (10, 20)[: 1 + (hk < 50)]:
        print(f"DAY {day}\\n east = {hk + day * vk}, west = {depth + day * rech}", file=file)
"""
FILES = {
    "model.py": MODEL,
    "in.tpl": "ptf ~\n~hk      ~~   VK   ~~rech    ~~depth   ~\n~hk                ~\n",
    "heads file.ins": "pif @\n"
    + "".join(
        f"@DAY@\nl1 @=@ !{NAME.format('east', day)}! @=@ !{NAME.format('west', day)}!\n"
        for day in (10, 20)
    ),
    "out/heads.txt": "DAY 10\n east = 0, west = 0\nDAY 20\n east = 0, west = 0\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_control_file_gives_the_files_and_the_rules(tmp_path, form):
    write(tmp_path, FILES | FORMS[form])
    campaign = from_files(tmp_path, JOB + 'pest = "case.pst"\nfiles = ["out"]')
    with pytest.warns(UserWarning, match="run002: stopped at time 10, before 20"):
        runs = campaign.run([[10 / 3, 1], [60, 2]], bounds=tmp_path / "case.pst")
    # vk is a tenth of hk, the model's rech is 10 - rech, and its depth is 2 x 3 + 1.
    assert_allclose(runs.outputs, [[[20 / 3, 97], [10, 187]], [[120, 87], [nan, nan]]])
    assert (runs.output_names, runs.scales) == (("east", "west"), ("log", "linear"))
    assert not list(tmp_path.rglob("was-run"))
    job = read_job_file(tmp_path / "job.toml", None).job
    assert job.uncalibrated() == {"hk": 5, "rech": 0.5} and [x.label for x in job.copies] == [
        "model.py"
    ]
    write_model(tmp_path / "job.toml", {"hk": 20, "rech": 0.25}, tmp_path / "best")
    expected = f"{20.0:10}{2.0:10}{9.75:10}{7.0:10}\n{20.0:20}\n"
    assert (tmp_path / "best/in.txt").read_text() == expected


def test_without_a_control_file_and_with_series_at_different_times(tmp_path):
    instructions = "pif @\nl2 @=@ !a_10! @=@ !b_15!\nl2 @=@ !a_20!"
    write(tmp_path, FILES | {"heads.ins": instructions})
    job = 'templates = { "in.txt" = "in.tpl" }\ninstructions = { "out/heads.txt" = "heads.ins" }'
    with pytest.warns(UserWarning, match="the end of each name is taken for its time"):
        campaign = from_files(tmp_path, JOB + job)
    runs = campaign.run({"HK": [1], "vk": [2], "rech": [3], "depth": [4]})
    assert_allclose(runs.times, [10, 15, 20])
    assert_allclose(runs.outputs[0].T, [[21, 31, 41], [34, 34, 34]])


def test_a_pest_template_with_placeholders_is_an_ordinary_template(tmp_path):
    job = JOB + 'templates = ["in.tpl"]\noutput = "out.csv"'
    write(tmp_path, {"job.toml": job, "in.tpl": "ptf ~\n~hk  ~ {{depth}}"})
    [path] = write_model(tmp_path / "job.toml", {"depth": 3.0}, tmp_path / "best")
    assert path.read_text() == "ptf ~\n~hk  ~ 3"


@pytest.mark.parametrize(
    ("job", "changed", "message"),
    [
        ("", {}, r'never run unless the job file names it; that one is \["touch", "was-run"\]'),
        (JOB, {"case.pst": CLASSIC.replace(".\\in.txt", "../in.txt")}, "a relative path"),
        (JOB, {"in.tpl": "ptf ~\n~hk~ ~rech~ ~ks~"}, "has 'ks', which .* lacks"),
        (JOB, {"in.tpl": "ptf ~\n~hk~"}, "No template has 'rech'"),
        (JOB, {"in.tpl": "ptf ~\n\n~hk~ ~rech"}, "in.tpl, line 3: each pair"),
        (JOB, {"heads file.ins": "pif ~\nl1 !a_1! !A_1!"}, "read 'a_1' twice"),
        (JOB, {"heads file.ins": "pif ~\n!a_1!"}, "line 2 must begin with a marker"),
        (JOB, {"heads file.ins": "pif ~\nl1 [a_1]9:2"}, "is no instruction"),
        (JOB, {"heads file.ins": "pif ~\nl1 !t:2024-01-31! !t:2024-02-01!"}, "set `start`"),
    ],
)
def test_a_faulty_job(tmp_path, job, changed, message):
    write(tmp_path, FILES | FORMS["classic"] | changed)
    with pytest.raises(ValueError, match=message):
        from_files(tmp_path, job + 'pest = "case.pst"')


OUTPUT = b"""\
STEP 1 PRESSURE 9.5
STEP 1 FLOW 1.5
  12.25-3.500 7.0D+02\r
share=42.5% of 3,4.5,1.0-100
nan *****
"""


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("$STEP 1$ $FLOW$ !a!", [1.5]),
        ("$STEP$ w w w !a!\n$STEP$ !dum! !dum! !b!", [9.5, 1.5]),
        ("L3 [a]1:7 [b]8:13\n& !c!", [12.25, -3.5, 700]),
        ("l3 (a)17:18", [700]),
        ("l1 (a)16:17", [9.5]),
        ("l3 t7 !a!", [-3.5]),
        ("l2\nl2 $=$ !a!$%$ $of$ !dum! $,$ !b! !c!", [42.5, 4.5, 1e-100]),
        ("l4 w w w !a!", [4.5]),
    ],
)
def test_each_instruction(lines, expected):
    values, reason = Instructions.from_bytes("x.ins", f"pif $\n{lines}".encode()).read(
        OUTPUT, "out"
    )
    assert (list(values.values()), reason) == (expected, None)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("l1 $FLOW$ !a!", "line 1 has no 'FLOW', against line 2 of x.ins"),
        ("l5 !a!", "'nan' for 'a'"),
        ("l5 w !a!", r"'\*\*\*\*\*' for 'a'"),
        ("l3 [a]1:9", "'12.25-3' for 'a'"),
        ("l3 (a)1:2", "nothing for 'a'"),
    ],
)
def test_output_that_does_not_fit_the_instructions(lines, message):
    with pytest.raises(ValueError, match=message):
        Instructions.from_bytes("x.ins", f"pif $\n{lines}".encode()).read(OUTPUT, "out")


def test_a_number_keeps_as_many_digits_as_its_space_holds():
    random = np.random.default_rng(0)
    for value in random.choice([-1, 1], 200) * 10 ** random.uniform(-30, 30, 200):
        for width in (10, 13, 25):
            text = fitted("k", float(value), width)
            assert len(text) <= width and "." in text
            # A sign, a point and "e-30" leave six characters fewer for digits.
            assert float(text) == pytest.approx(value, rel=0.5 * 10.0 ** (7 - width), abs=0)
    assert [fitted("k", x, 5) for x in (0.0, -0.12345, 1234.0)] == ["0.0", "-.123", "1234."]
    with pytest.raises(ValueError, match="does not fit its 3 characters"):
        fitted("k", 1234.0, 3)
