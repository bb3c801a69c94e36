"""The import boundaries that docs/architecture.md states."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter

from tests.support.processes import ROOT, run_python

PACKAGE = ROOT / "dolfinx_mlp"
PAGE = (ROOT / "docs" / "architecture.md").read_text()
MODULES = sorted(set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*__.py")))


@cache
def tree_of(module):
    return ast.parse(module.read_text())


def table(heading):
    """The names in backticks, for each cell of each row."""
    rows = PAGE.partition(f"| {heading} |")[2].partition("\n\n")[0].splitlines()[2:]
    return [[re.findall("`(.+?)`", cell) for cell in row.split("|")[1:-1]] for row in rows]


def imports(node):
    """The dotted names that are imported when the code runs, late imports included."""
    if isinstance(node, ast.Import):
        yield from (alias.name.split(".") for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from ([*node.module.split("."), alias.name] for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def part_of(module):
    return module.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_imports_point_one_way():
    rows = {part: row for row, (parts, _) in enumerate(table("Parts")) for part in parts}
    assert set(rows) == set(map(part_of, MODULES)) - {"released"}
    for module in MODULES:
        for package, *names in imports(tree_of(module)):
            if package == "dolfinx_mlp" and {part_of(module), names[0]} <= set(rows):
                is_own = names[0] == part_of(module)
                assert is_own or rows[names[0]] < rows[part_of(module)], (module, names[0])


def test_code_for_earlier_releases_is_called_only_where_the_page_says():
    listed = {
        (file, caller) for (file,), callers, _ in table("File in released") for caller in callers
    }
    found = set()
    for module in PACKAGE.rglob("*.py"):
        for names in imports(tree_of(module)):
            if names[:2] == ["dolfinx_mlp", "released"]:
                found.add((f"{names[2]}.py", module.relative_to(PACKAGE).as_posix()))
    assert found == listed


def test_each_optional_package_has_one_home():
    homes = {package: tuple(own) for packages, own in table("Packages") for package in packages}
    seen = set()
    for module in MODULES:
        for package in {names[0] for names in imports(tree_of(module))} & set(homes):
            assert module.relative_to(PACKAGE).as_posix().startswith(homes[package]), module
            seen.add(package)
    assert seen == set(homes)


def test_loading_and_evaluating_import_no_optional_package():
    code = "import sys, dolfinx_mlp as dm; dm.load(sys.argv[1])([0.1, 0.1]); print(*sys.modules)"
    loaded = run_python("-c", code, ROOT / "tests/store/saved/version-1.mlp").stdout.split()
    optional = {package for packages, _ in table("Packages") for package in packages}
    assert "dolfinx_mlp" in loaded and not (optional | {"petsc4py"}) & set(loaded)


def nodes(kind):
    for module in MODULES:
        for node in ast.walk(tree_of(module)):
            if isinstance(node, kind):
                yield module.relative_to(PACKAGE).as_posix(), node


def test_every_tolerance_is_in_one_file():
    small = {
        file
        for file, number in nodes(ast.Constant)
        if isinstance(number.value, float) and 0 < number.value < 0.005
    }
    scaled = {file for file, term in nodes(ast.BinOp) if re.search(r"\bEPS", ast.unparse(term))}
    powers = {file for file, power in nodes(ast.BinOp) if "2.0 ** (-" in ast.unparse(power)}
    assert small | scaled | powers == {"tolerances.py"}


def test_only_the_rules_know_their_names():
    compared = [
        file
        for file, test in nodes(ast.Compare)
        if re.search(r"\.(skeleton|construction) (==|!=|(not )?in \()", ast.unparse(test))
    ]
    assert compared == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and behind TYPE_CHECKING count too."""
    names = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in MODULES}
    graph = {}
    for name, file in names.items():
        graph[name] = set()
        for node in ast.walk(tree_of(file)):
            if isinstance(node, ast.ImportFrom):
                imported = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                graph[name] |= imported & set(names)
    assert any(graph.values())
    TopologicalSorter(graph).prepare()
