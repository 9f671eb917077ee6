"""Imports go one way, and only one module knows that there are two engines."""

import ast
import re
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import bregmancv
from bregmancv.results.record import Fitted

ROOT = Path(bregmancv.__file__).parent


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in ROOT.rglob("*.py")}


def imports(path):
    """Every module of ours that a file imports, inside functions and type checks too."""
    package, found = name_of(path.with_name("__init__.py")), set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            inner = (f"{source}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else source for name in inner}
    return found & set(MODULES)


GRAPH = {name: imports(path) for name, path in MODULES.items()}


def part_of(module):
    return [*module.split("."), "root"][1]


def parts():
    graph = {}
    for module, used in GRAPH.items():
        graph.setdefault(part_of(module), set()).update(set(map(part_of, used)) - {part_of(module)})
    return graph


def test_no_modules_import_in_a_circle():
    order = list(TopologicalSorter(GRAPH).static_order())
    assert order.index("bregmancv.errors") < order.index("bregmancv.api")


def test_no_folders_import_in_a_circle():
    order = list(TopologicalSorter(parts()).static_order())
    assert order.index("model") < order.index("backfitting") < order.index("api")


def test_only_one_module_outside_the_engines_could_tell_their_fits_apart():
    fits = {"bregmancv.local.fit", "bregmancv.backfitting.fit"}
    users = {part_of(module) for module, used in GRAPH.items() if used & fits}
    assert users - {"local", "backfitting"} == {"engines"}


def test_the_engines_do_not_lean_on_each_other():
    graph = parts()
    assert not graph["penalised"] & {"local", "backfitting", "survival"}
    assert "penalised" not in graph["local"] | graph["backfitting"]


def test_a_folder_imports_only_those_above_it_in_the_manual():
    page = (ROOT.parent / "docs" / "architecture.md").read_text().split("## The path")[0]
    cells = (line.split("|")[1] for line in page.splitlines() if line.startswith("| `"))
    order = re.findall(r"`(\w+)(?:/|\.py)`", "".join(cells))
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= set(order)
    graph = parts()
    for place, part in enumerate(order):
        assert not graph[part] & set(order[place:]), part


def test_there_is_one_result_and_nothing_below_it_knows_its_record():
    for module in MODULES:
        if part_of(module) in ("api", "results"):
            import_module(module)
    assert not bregmancv.SmoothGLMResult.__subclasses__()
    assert not Fitted.__subclasses__()
    assert {part for part, used in parts().items() if "results" in used} <= {
        "api",
        "root",
        "sklearn",
    }
