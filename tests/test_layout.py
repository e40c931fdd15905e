import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter

import pandas as pd
import pytest
import torch
from support import ROOT

import cope_abm
from cope_abm.cli.examples import examples

LAYERS = [
    ["errors"],
    ["files", "runtime"],
    ["economy"],
    ["mechanisms"],
    ["market"],
    ["learning", "audit"],
]
LAYERS += [["scenario"], ["output"], ["experiments"], ["live", "rl"], ["api"], ["cli"]]


def imports(folder):
    """Every (module, name) that the files under `folder` take from this project."""
    for file in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cope_abm"):
                yield from ((node.module, alias.name) for alias in node.names)


@pytest.mark.parametrize("package", [name for layer in LAYERS[1:-1] for name in layer])
def test_a_subpackage_imports_only_those_before_it(package):
    level = next(number for number, layer in enumerate(LAYERS) if package in layer)
    allowed = {package, *(name for layer in LAYERS[:level] for name in layer)}
    taken = set()
    for module, name in imports(ROOT / "cope_abm" / package):
        if module == "cope_abm" and name in cope_abm.__all__:  # as the examples to copy do
            module = getattr(cope_abm, name).__module__
        taken.add(f"{module}.{name}".split(".")[1])
    assert taken <= allowed


@pytest.mark.parametrize("folder", ["agents", "policies", "scenarios"])
def test_examples_use_only_the_public_api(folder):
    assert set(imports(ROOT / folder)) <= {("cope_abm", name) for name in cope_abm.__all__}


def defined_in(tree):
    """The members that the classes in `tree` define, by a method or by an assignment."""
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        yield from (node.name for node in kind.body if isinstance(node, ast.FunctionDef))
        for node in kind.body:
            if isinstance(node, ast.Assign | ast.AnnAssign):
                yield from (name.id for name in ast.walk(node) if is_stored(name, ast.Name))
        yield from (node.attr for node in ast.walk(kind) if is_stored(node, ast.Attribute))


def is_stored(node, kind):
    return isinstance(node, kind) and isinstance(node.ctx, ast.Store)


def test_every_member_that_the_examples_use_is_documented():
    copied = [example.source for example in examples() if example.source.suffix == ".py"]
    parts = ("economy", "mechanisms", "market", "learning", "api", "experiments")
    files = {file for part in parts for file in (ROOT / "cope_abm" / part).rglob("*.py")}
    ours = {
        name for file in files - set(copied) for name in defined_in(ast.parse(file.read_bytes()))
    }
    manual = " ".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    theirs = {
        name for kind in (torch, torch.Tensor, torch.nn.Module, pd.DataFrame) for name in dir(kind)
    }
    for file in copied:
        tree = ast.parse(file.read_bytes())
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
        bases = [ast.unparse(base) for node in classes for base in node.bases]
        overrides = {name for base in bases for name in dir(getattr(cope_abm, base, None))}
        own = set(defined_in(tree)) - overrides | {"__init__"}
        assert (used | set(defined_in(tree))) & ours <= documented | theirs | own, file.name


@pytest.mark.parametrize("package", ["market", "audit"])
def test_no_imports_run_in_a_circle(package):
    """Also those inside a function or for annotations only."""
    graph = {}
    for file in (ROOT / "cope_abm" / package).rglob("*.py"):
        name = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        nodes = ast.walk(ast.parse(file.read_bytes()))
        graph[name] = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert set(graph) <= set(TopologicalSorter(graph).static_order())


def test_the_list_of_parts_needs_no_pytorch():
    command = [sys.executable, "-X", "importtime", "-m", "cope_abm", "list"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "cope-ironed" in done.stdout
    assert "typer" in done.stderr
    assert "torch" not in done.stderr
