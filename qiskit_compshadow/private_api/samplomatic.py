"""What samplomatic does not promise: the labels of the barriers in its templates.

Each box becomes three barriers, whose labels start with L, M and R. The one-qubit gates that dress
the box on its left lie between the first two.
"""

from qiskit.circuit import CircuitInstruction, QuantumCircuit

from . import changed_upstream


def check_barriers(template: QuantumCircuit, boxes: int) -> None:
    """Raise RuntimeError unless a template of so many boxes has the labels that are expected."""
    letters = [(step.label or "?")[0] for step in template.data if step.name == "barrier"]
    if sorted(letters) != sorted("LMR" * boxes):
        raise changed_upstream("samplomatic", "barriers that are labelled L, M and R")


def starts_dressing(barrier: CircuitInstruction) -> bool:
    """Whether a barrier of a template is the first of its box."""
    return barrier.label.startswith("L")
