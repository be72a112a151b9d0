"""Qiskit's private names. `QuantumCircuit._append` is not one, as Qiskit documents it."""

from qiskit.circuit import QuantumRegister, Qubit

from . import private_attribute


def place_in_register(qubit: Qubit) -> tuple[QuantumRegister | None, int | None]:
    """The register that owns a qubit, and its index there. A loose qubit has neither."""
    register = private_attribute(qubit, "_register", "qiskit")
    return register, private_attribute(qubit, "_index", "qiskit")
