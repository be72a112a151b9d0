"""Tails: the Clifford gates between a circuit's change of basis and its measurements."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Literal, NamedTuple


class TailGate(NamedTuple):
    """A gate on physical qubits. The control of a CNOT comes first."""

    name: Literal["cx", "h", "s"]
    qubits: tuple[int, ...]


class Tail:
    """Clifford gates, and the qubits that are measured after them.

    Attributes:
        gates: In an order in which they can run.
        roots: The measured qubits. Bit i of an outcome is root i.
        cnots: The control and the target of each CNOT.
        qubits: All that it uses, in ascending order.
        support: Those of them that are not mere relays.
    """

    def __init__(self, gates: Iterable[TailGate], roots: Iterable[int]) -> None:
        self.gates, self.roots = tuple(gates), tuple(roots)
        self.cnots = tuple((pair[0], pair[1]) for name, pair in self.gates if name == "cx")
        self.qubits = tuple(sorted(set(self.roots).union(*self.cnots)))
        self.support = self.qubits
        self._hash = hash((self.cnots, self.roots))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tail) and (self.gates, self.roots) == (other.gates, other.roots)

    @cached_property
    def calibration(self) -> Tail:
        """The tail that calibrates this one: its CNOTs alone, which leave |0...0> as it is."""
        cnots = [gate for gate in self.gates if gate.name == "cx"]
        return self if len(cnots) == len(self.gates) else Tail(cnots, self.roots)

    @cached_property
    def parities(self) -> list[list[int]]:
        """For each root, the qubits whose parity the CNOTs leave on it."""
        held = {qubit: {qubit} for qubit in self.qubits}
        for control, target in self.cnots:
            held[target] ^= held[control]
        return [sorted(held[root]) for root in self.roots]

    @cached_property
    def depth(self) -> int:
        """The number of CNOT layers."""
        layers = dict.fromkeys(self.qubits, 0)
        for control, target in self.cnots:
            layers[control] = layers[target] = max(layers[control], layers[target]) + 1
        return max(layers.values(), default=0)
