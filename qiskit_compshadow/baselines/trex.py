"""Twirled readout error extinction (TREX), written apart from the estimator as a check on it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.primitives import BaseSamplerV2

from .corrections import Bits, parities
from .interface import Outcome, Problem, measured, sample_bits

# Quarter turns (a, b) of rz(a) sx rz(b) sx, which reads each basis. Half a turn more in b flips it.
_TURNS = {"Z": (0, 2), "X": (2, 3), "Y": (1, 3)}


def textbook_trex(
    problem: Problem, sampler: BaseSamplerV2, shots: int, rng: np.random.Generator
) -> Iterator[Outcome]:
    """TREX at its best: a fresh mask in every shot, and each term's own joint calibration.

    Calibration gets the share of the shots that is best for values near +1 or -1.
    """
    blank = QuantumCircuit(problem.circuit.num_qubits)
    calibration = _twirled(blank, problem.qubits)
    circuit = _twirled(problem.circuit, problem.qubits)
    calibrating = int(shots / (1 + len(problem.settings) ** 0.5))
    counts = ((shots - calibrating) * problem.shares()).astype(int).tolist()

    def read(circuit: QuantumCircuit, bases: Sequence[str], count: int) -> Bits:
        masks = rng.integers(2, size=(count, len(bases)), dtype=bool)
        turns = np.tile(np.array([_TURNS[basis] for basis in bases], dtype=np.int8), (count, 1, 1))
        turns[..., 1] ^= masks.astype(np.int8) << 1
        return sample_bits(sampler, circuit, turns.reshape(count, -1) * (np.pi / 2), 1) ^ masks

    while True:
        zeros = read(calibration, "Z" * len(problem.qubits), calibrating)
        value = 0.0
        for setting, count in zip(problem.settings, counts, strict=True):
            bits = read(circuit, setting.bases, count)
            for weight, mask in zip(setting.weights, setting.masks, strict=True):
                factor = parities(zeros[:, mask]).mean() or 1 / calibrating
                value += weight * parities(bits[:, mask]).mean() / factor
        yield Outcome(float(value), None, calibrating + sum(counts))


def _twirled(state: QuantumCircuit, qubits: list[int]) -> QuantumCircuit:
    layer = QuantumCircuit(len(qubits))
    for index, angle in enumerate(ParameterVector("turn", 2 * len(qubits))):
        layer.rz(angle, index // 2)
        layer.sx(index // 2)
    return measured(state, layer, qubits)
