"""What the contracts in pyproject.toml cannot say: a folder is used only through its list."""

import ast
import json
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "mde_jax"
USERS = ["benchmarks", "notebooks", "examples", "mde_jax/models"]
MAY_READ_THE_MODEL = {"_emulator", "_fitting", "_storage"}


def parsed(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    return ast.parse(text)


def imports(tree, package):
    """The full name of each thing imported from mde_jax, in parts, less the first."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = alias.name
                if isinstance(node, ast.ImportFrom):
                    name = f"{resolve_name('.' * node.level + (node.module or ''), package)}.{name}"
                if name.startswith("mde_jax."):
                    yield name.split(".")[1:]


def listed(layer):
    trees = [parsed(path) for path in (PACKAGE / layer).glob("__init__.py*")]
    nodes = [node for tree in trees for node in tree.body]
    aliases = [alias for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    return defined | {alias.asname or alias.name for alias in aliases}


def past_the_list(tree, package):
    own = [*package.split("."), None][1]
    return [
        ".".join([layer, *rest])
        for layer, *rest in imports(tree, package)
        if rest and layer not in (own, "models") and (rest[1:] or rest[0] not in listed(layer))
    ]


def private(name):
    return name.startswith("_") and not name.endswith("__")


def private_uses(tree, package):
    found = [".".join(parts) for parts in imports(tree, package) if any(map(private, parts))]
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and private(node.attr):
            own = ast.unparse(node.value) == "self" or node.attr in ("_replace", "_asdict")
            found += [] if own else [node.attr]
    return found


def offences(check, paths):
    assert paths
    found = {p: check(parsed(p), ".".join(p.parent.relative_to(ROOT).parts)) for p in paths}
    return {str(path.relative_to(ROOT)): names for path, names in found.items() if names}


def test_a_layer_is_imported_only_through_its_list():
    assert offences(past_the_list, [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.pyi")]) == {}


def test_the_model_is_read_only_where_it_is_made_and_stored():
    def reads(tree, _):
        return [node.lineno for node in ast.walk(tree) if getattr(node, "attr", "") == "_predictor"]

    paths = [path for path in PACKAGE.rglob("*.py") if path.parent.name not in MAY_READ_THE_MODEL]
    assert offences(reads, paths) == {}


def classes(paths):
    nodes = [node for path in paths for node in ast.walk(parsed(path))]
    return [node for node in nodes if isinstance(node, ast.ClassDef)]


def test_a_class_is_the_only_one_of_its_name():
    counts = Counter(node.name for node in classes(PACKAGE.rglob("*.py")))
    assert len(counts) > 50 and [name for name, count in counts.items() if count > 1] == []


def test_what_opens_old_files_subclasses_nothing_in_use():
    kept = classes((PACKAGE / "_storage" / "migrations").glob("*.py"))
    assert {ast.unparse(base) for node in kept for base in node.bases} == {"eqx.Module"}


@pytest.mark.parametrize("folder", USERS)
def test_examples_use_public_names_only(folder):
    paths = [path for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".ipynb")]
    assert offences(private_uses, paths) == {}


@pytest.mark.parametrize(
    ("check", "code"),
    [
        (past_the_list, "from .._base.checks import as_names"),
        (past_the_list, "def f():\n from .._base import checks"),
        (past_the_list, "import mde_jax._base.checks"),
        (private_uses, "from mde_jax import _base"),
        (private_uses, "emulator._predictor.inputs"),
    ],
)
def test_the_checks_find_an_offence(check, code):
    assert check(ast.parse(code), "mde_jax._cli")
