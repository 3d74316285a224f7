"""Every public name is in the reference, is fully described, and has an example that runs."""

import doctest
import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest

import mde_jax as mde

REFERENCE = Path(__file__).parents[1] / "docs/reference"


def exported(module):
    for name in module.__all__:
        if inspect.ismodule(value := getattr(module, name)):
            yield from exported(value)
        else:
            yield f"{module.__name__}.{name}", value


def members(cls):
    """Public methods and properties, but for overrides that their base class describes."""
    for name, member in vars(cls).items():
        if name == "__call__" or not name.startswith("_"):
            member = getattr(cls, name, member)
            is_code = inspect.isroutine(member) or isinstance(member, property | cached_property)
            is_override = any(name in vars(base) for base in cls.__mro__[1:] if base in CLASSES)
            if is_code and (member.__doc__ or not is_override):
                yield name, member


EXPORTED = dict(exported(mde))
CLASSES = [value for value in EXPORTED.values() if inspect.isclass(value)]
PUBLIC = {name: value for name, value in EXPORTED.items() if callable(value)} | {
    f"{owner}.{name}": member
    for owner, cls in EXPORTED.items()
    if inspect.isclass(cls)
    for name, member in members(cls)
}


def docstring(thing):
    return inspect.cleandoc(thing.__doc__ or "")


def omissions(thing):
    text = docstring(thing)
    if not callable(thing):
        return [] if text else ["a docstring"]
    sections = dict(re.findall(r"^(\w+):\n((?:    .*\n|\n)+)", text + "\n", re.M))
    entries = sections.get("Args", "") + sections.get("Attributes", "")
    described = re.findall(r"^    \**(\w+): +\S", entries, re.M)
    signature = inspect.signature(thing)
    arguments = [name for name in signature.parameters if name != "self" and name[0] != "_"]
    lacking = [f"the argument {name}" for name in arguments if name not in described]
    gives_result = not inspect.isclass(thing) and signature.return_annotation is not None
    if gives_result and not sections.get("Returns", "").strip():
        lacking.append("a result")
    if ">>> " not in sections.get("Example", ""):
        lacking.append("an example")
    return lacking


def failures(name, thing, names):
    """What doctest reports of the examples of `thing`; empty if they pass."""
    examples = doctest.DocTestParser().get_doctest(docstring(thing), names, name, None, None)
    report = []
    doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    return "".join(report)


def test_the_reference_lists_exactly_the_public_names():
    text = "".join(page.read_text(encoding="utf-8") for page in REFERENCE.glob("*.md"))
    assert sorted(re.findall(r"^::: (\S+)", text, re.M)) == sorted(EXPORTED)


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_result_and_example_are_described(name):
    assert omissions(PUBLIC[name]) == []


@pytest.mark.slow
def test_the_examples_run(tmp_path_factory, monkeypatch):
    """One test for all, so that one worker fits and compiles."""
    page = (REFERENCE / "index.md").read_text(encoding="utf-8")
    [setup] = re.findall(r"```python\n(.*?)```", page, re.S)
    exec(setup, names := {"__name__": "__main__"})
    reports = []
    for name, thing in PUBLIC.items():
        monkeypatch.chdir(tmp_path_factory.mktemp("example"))
        reports.append(failures(name, thing, names))
    if any(reports):
        pytest.fail("".join(reports), pytrace=False)


def double(value, times=2):
    """Multiply.

    Args:
        value: A number.
        times: The factor.

    Returns:
        The product.

    Example:
        >>> double(2)
        4
    """
    return value * times


@pytest.mark.parametrize(
    ("cut", "lacking"),
    [
        ("times: ", "the argument times"),
        ("The factor.", "the argument times"),
        ("The product.", "a result"),
        (">>> ", "an example"),
    ],
)
def test_an_omission_is_found(cut, lacking, monkeypatch):
    monkeypatch.setattr(double, "__doc__", double.__doc__.replace(cut, ""))
    assert omissions(double) == [lacking]


def test_a_wrong_example_is_found():
    assert not failures("double", double, {"double": double})
    assert "Expected:\n    4\nGot:\n    3" in failures("double", double, {"double": lambda _: 3})
