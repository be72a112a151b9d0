"""Splits a wide circuit into the parts that no gate or error joins, for Aer to run one by one.

Copies side by side are such parts. Together they would need the product of their sizes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from scipy.cluster.hierarchy import DisjointSet

from ..common.arrays import Bytes, Floats, pack_bits, unpack_bits
from ..common.circuits import walk
from ..common.grouping import grouped
from ..common.pieces import PubPiece, SamplerPubTuple
from .dense.events import is_transparent
from .noise.readout_model import misread
from .noise.simulator import NoisySimulator, add_noise, quickest_method

_ALWAYS_FITS = 12
"""Every method has room for this many qubits."""


class SeparateCircuits(NamedTuple):
    """The parts of one circuit.

    Attributes:
        whole: The circuit.
        device: The simulator that it was meant for.
        parts: A circuit for each part that is measured, with the whole's qubits and registers.
        simulator: Runs the parts.
    """

    whole: QuantumCircuit
    device: Any
    parts: list[QuantumCircuit]
    simulator: Any

    def values_of(self, part: QuantumCircuit, values: Floats) -> Floats:
        """The columns of the whole circuit's parameter `values` that one part takes."""
        column = {parameter: place for place, parameter in enumerate(self.whole.parameters)}
        return values[:, [column[parameter] for parameter in part.parameters]]

    def pubs(self, piece: PubPiece) -> list[SamplerPubTuple]:
        """What to run in place of a piece of the whole circuit."""
        return [(part, self.values_of(part, piece.values), piece.shots) for part in self.parts]

    def joined(self, bits_by_part: Sequence[Bytes], rng: np.random.Generator) -> Bytes:
        """The whole circuit's packed bits, with any readout errors that join its qubits."""
        packed = np.bitwise_or.reduce(bits_by_part)
        if not isinstance(self.device, NoisySimulator):
            return packed
        clbits, channels = self.device.shared_readout(self.whole)
        if not channels:
            return packed
        bits = np.moveaxis(unpack_bits(packed, self.whole.num_clbits), -1, 0).astype(np.uint8, "C")
        misread(bits.reshape(len(bits), -1), clbits, channels, rng)
        return pack_bits(np.moveaxis(bits, 0, -1))


def surely_fits(circuit: QuantumCircuit, device: Any) -> bool:
    """Whether the circuit, or each of its parts, is narrow. This is quicker than to split it."""
    if circuit.num_qubits <= _ALWAYS_FITS:
        return True
    parts = DisjointSet()
    for _, qubits in walk(circuit):
        for qubit in qubits:
            parts.add(qubit)
            parts.merge(qubits[0], qubit)
    if len(parts) <= _ALWAYS_FITS:
        return True
    widths = sorted(map(len, parts.subsets()))
    has_narrow_parts = widths[-1] <= _ALWAYS_FITS and widths[-2] > 1
    may_join_parts = isinstance(device, NoisySimulator) and device.noise.has_crosstalk
    return has_narrow_parts and _can_split(circuit, device) and not may_join_parts


def _can_split(circuit: QuantumCircuit, device: Any) -> bool:
    return len(circuit.cregs) == 1 and not circuit.has_control_flow_op() and is_transparent(device)


def separate_circuits(circuit: QuantumCircuit, device: Any) -> SeparateCircuits | None:
    """The parts of a circuit under the noise of a simulated `device`, or None if it stays whole."""
    if not _can_split(circuit, device) or not (parts := _parts(circuit)):
        return None
    if not isinstance(device, NoisySimulator):
        return SeparateCircuits(circuit, device, parts, device)
    # Waits and crosstalk depend on the whole circuit, so they are put in before it is split.
    [marked_circuit], model = add_noise([circuit], device.noise)
    if not (parts := _parts(marked_circuit)):
        return None
    method = device.options.method
    simulator = AerSimulator(
        method=quickest_method(parts, model) if method == "automatic" else method,
        noise_model=None if model.is_ideal() else model,
        max_memory_mb=device.options.max_memory_mb,
    )
    return SeparateCircuits(circuit, device, parts, simulator)


def _parts(circuit: QuantumCircuit) -> list[QuantumCircuit]:
    """Its measured parts, or none unless it is wide and has several that are entangled."""
    if circuit.num_qubits <= _ALWAYS_FITS:
        return []
    steps = [step for step in circuit.data if step.qubits and step.name != "barrier"]
    wires = DisjointSet([*circuit.qubits, *circuit.clbits])
    for step in steps:
        for wire in (*step.qubits, *step.clbits):
            wires.merge(step.qubits[0], wire)
    entangled = {wires[step.qubits[0]] for step in steps if len(step.qubits) > 1}
    used_qubits = {qubit for step in steps if step.name != "delay" for qubit in step.qubits}
    if len(entangled) < 2 or len(used_qubits) <= _ALWAYS_FITS:
        return []
    parts = []
    for of_part in grouped(steps, lambda step: wires[step.qubits[0]]).values():
        if any(step.clbits for step in of_part):
            parts.append(circuit.copy_empty_like())
            parts[-1].global_phase = 0  # It may have parameters of the other parts.
            for step in of_part:
                parts[-1]._append(step)
    return parts
