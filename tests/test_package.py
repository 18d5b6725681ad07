"""The package as a whole: the direction of its imports, its dependencies, and installation outside the checkout."""

import ast
import os
import subprocess
import sys
import sysconfig
import tomllib
from importlib.metadata import packages_distributions

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support import ROOT, unavailable

LAYERS = (
    *("version", "errors", "schema", "storage", "runtime", "formats", "phenotypes", "cohort", "factors", "nulls"),
    *("subsets", "checks", "association", "modules", "meta", "comparators", "simulation", "report", "plot"),
    *("pipeline", "cli", "__main__"),
)
DEVELOPMENT = ("docs", "lint", "test")


def test_imports_run_one_way():
    upward = []
    for file in set(ROOT.glob("afdask/**/*.py")) - {ROOT / "afdask/__init__.py"}:
        own = LAYERS.index(file.relative_to(ROOT / "afdask").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "afdask":
                layers = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(file.name, layer) for layer in layers if LAYERS.index(layer) > own]
    assert upward == []


def requirements():
    """What users install, with any extra: all but the developers' tools."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [listed for name, listed in project["optional-dependencies"].items() if name not in DEVELOPMENT]
    return [Requirement(text) for listed in (project["dependencies"], *extras) for text in listed]


def modules_of_extras():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    extras = {canonicalize_name(each.name) for each in requirements()[len(required) :]}
    extras -= {canonicalize_name(Requirement(text).name) for text in required}
    modules = [
        module for module, names in packages_distributions().items() if extras & set(map(canonicalize_name, names))
    ]
    assert "bokeh" in modules
    return modules


def test_every_import_is_declared():
    declared = {canonicalize_name(requirement.name) for requirement in requirements()}
    providers, imported = packages_distributions(), {}
    for file in ROOT.glob("afdask/**/*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else [node.module]
                imported |= {module.split(".")[0]: file.name for module in modules}
    assert "numpy" in imported
    undeclared = {
        module: file
        for module, file in imported.items()
        if module not in {"afdask", *sys.stdlib_module_names}
        and declared.isdisjoint(map(canonicalize_name, providers.get(module, [module])))
    }
    assert undeclared == {}


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(source, tmp_path):
    """The copy has an environment of its own, which borrows the dependencies of this one, but none of its extras."""

    def run(*command):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        finished = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stderr
        return finished.stdout

    if source == "git" and not (ROOT / ".git").exists():
        unavailable("this is not a git checkout")
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ROOT)
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    python = tmp_path / "env/bin/python"
    requirement = next(tmp_path.glob("dist/*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", requirement)
    (packages,) = tmp_path.glob("env/lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    (packages / "no-extras.pth").write_text(f"import sys; sys.modules.update(dict.fromkeys({modules_of_extras()}))")
    assert run(python, "-c", "import afdask; print(afdask.__file__)").startswith(str(packages))
    assert (packages / "afdask/py.typed").exists()
    assert "M4 " in run(tmp_path / "env/bin/afdask", "demo")
    assert "Planted pathway A1" in (tmp_path / "afdask-demo/report.html").read_text()
