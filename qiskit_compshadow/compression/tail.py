"""Tails: the Clifford gates between a circuit's change of basis and its measurements.

A tail's roots are the qubits that it measures. A relay is a qubit that its gates pass through, but
whose own value is not wanted. A tail of CNOTs alone gathers parities on its roots. A tail that also
has one-qubit gates measures blocks of neighbouring qubits in entangled bases.
"""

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
        qubits: The roots and the qubits of the CNOTs, in ascending order.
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
        """The qubits that the tail measures in an entangled basis.

        They are the qubits of its CNOTs if it also has one-qubit gates. Otherwise there are none,
        since CNOTs alone only add up bits.
        """
        entangles = len(self.cnots) < len(self.gates)
        return tuple(sorted(set[int]().union(*self.cnots))) if entangles else ()

    def inverse(self) -> Tail:
        """The tail that undoes this one's gates, with `blocks` as its roots.

        From |0...0>, its gates make the state that this tail measures as all zeros.
        """
        # H and CNOT are their own inverses, and the inverse of S is S three times.
        undoing = ([gate] * (3 if gate.name == "s" else 1) for gate in reversed(self.gates))
        return Tail((gate for gates in undoing for gate in gates), self.blocks)

    @cached_property
    def parities(self) -> list[list[int]]:
        """For each root, the qubits whose starting bits add up to its outcome in a calibration.

        In a tail of CNOTs alone, those are the qubits whose parity the CNOTs gather on the root. A
        tail with entangled blocks is calibrated after its own inverse, so each root has only
        itself.
        """
        parity_on = {qubit: {qubit} for qubit in self.qubits}
        for control, target in () if self.blocks else self.cnots:
            parity_on[target] ^= parity_on[control]
        return [sorted(parity_on[root]) for root in self.roots]

    @cached_property
    def depth(self) -> int:
        """The number of CNOT layers."""
        layers = dict.fromkeys(self.qubits, 0)
        for control, target in self.cnots:
            layers[control] = layers[target] = max(layers[control], layers[target]) + 1
        return max(layers.values(), default=0)
