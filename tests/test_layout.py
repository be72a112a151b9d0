import ast
import re
from pathlib import Path

import qiskit_compshadow

TREES = {
    path: ast.parse(path.read_text(encoding="utf-8"))
    for path in Path(qiskit_compshadow.__file__).parent.rglob("*.py")
}

OURS = [path for path in TREES if path.parent.name != "private_api"]
PUBLIC_AFTER_ALL = {"_append", "_replace", "_asdict", "_getframe"}
"""Qiskit documents the first for libraries, and Python the rest."""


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
    everywhere = set().union(*own.values()) - PUBLIC_AFTER_ALL
    reached = {path.name: everywhere.intersection(used(TREES[path])) - own[path] for path in OURS}
    assert {name: members for name, members in reached.items() if members} == {}


def test_only_private_api_uses_the_private_members_of_a_dependency():
    def named_in_a_string(tree):
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        lookups = (call for call in calls if getattr(call.func, "id", "").endswith("attr"))
        return (str(getattr(call.args[1], "value", "")) for call in lookups)

    def declared(tree):
        nodes = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
        return (node.id for node in nodes if isinstance(node.ctx, ast.Store))

    foreign = {
        path.name: set(filter(private, [*used(TREES[path]), *named_in_a_string(TREES[path])]))
        - {*defined(TREES[path]), *declared(TREES[path]), *PUBLIC_AFTER_ALL}
        for path in OURS
    }
    assert {name: members for name, members in foreign.items() if members} == {}


def test_few_files_outside_its_rooms_know_of_a_method_of_gate_mitigation():
    rooms = {"mitigation", "gate_noise", "storage", "experiments", "baselines"}
    of_a_method = re.compile("extrapolat|scales_noise|layer_noise|insert(ed|ion)|zne|pec_|unique_l")
    knowing = [
        path.name
        for path, tree in TREES.items()
        if rooms.isdisjoint(path.parts) and not path.name.startswith("option")
        if any(of_a_method.search(name.lower()) for name in (*used(tree), *defined(tree)))
    ]
    assert 0 < len(knowing) <= 10, knowing
