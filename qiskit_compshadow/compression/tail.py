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
        support: The qubits that are not mere relays.
    """

    def __init__(self, gates: Iterable[TailGate], roots: Iterable[int]) -> None:
        self.gates = tuple(gates)
        self.roots = tuple(roots)
        self.cnots = tuple((pair[0], pair[1]) for name, pair in self.gates if name == "cx")
        self.qubits = tuple(sorted(set(self.roots).union(*self.cnots)))
        self.support = self.qubits
        self._hash = hash((self.gates, self.roots))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tail) and (self.gates, self.roots) == (other.gates, other.roots)

    @cached_property
    def blocks(self) -> tuple[int, ...]:
        """The qubits that it reads in an entangled basis. CNOTs alone only add up bits."""
        entangles = len(self.cnots) < len(self.gates)
        return tuple(sorted(set[int]().union(*self.cnots))) if entangles else ()

    def inverse(self) -> Tail:
        """The gates that make, from |0...0>, the state that this reads as all zeros."""
        undoing = ([gate] * (3 if gate.name == "s" else 1) for gate in reversed(self.gates))
        return Tail((gate for gates in undoing for gate in gates), self.blocks)

    @cached_property
    def parities(self) -> list[list[int]]:
        """For each root, the qubits whose first bits its calibration leaves the parity of."""
        held = {qubit: {qubit} for qubit in self.qubits}
        for control, target in () if self.blocks else self.cnots:
            held[target] ^= held[control]
        return [sorted(held[root]) for root in self.roots]

    @cached_property
    def depth(self) -> int:
        """The number of CNOT layers."""
        layers = dict.fromkeys(self.qubits, 0)
        for control, target in self.cnots:
            layers[control] = layers[target] = max(layers[control], layers[target]) + 1
        return max(layers.values(), default=0)
