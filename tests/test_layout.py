import ast
from pathlib import Path

import qiskit_compshadow

TREES = {
    path: ast.parse(path.read_text(encoding="utf-8"))
    for path in Path(qiskit_compshadow.__file__).parent.rglob("*.py")
}

QISKITS = {"_append", "_options", "_seed", "_index"}
"""Qiskit's documented fast append, its samplers' seeds, which have no public setter, and the place
of a bit that comes without its circuit."""


def private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(tree):
    """The private functions of a module, and the private attributes that its classes set."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "self":
            yield node.attr


def used(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield node.attr


def test_no_module_uses_the_private_members_of_another():
    own = {path: set(filter(private, defined(tree))) for path, tree in TREES.items()}
    everywhere = set().union(*own.values()) - QISKITS
    reached = {path.name: everywhere.intersection(used(TREES[path])) - own[path] for path in TREES}
    assert {name: members for name, members in reached.items() if members} == {}
