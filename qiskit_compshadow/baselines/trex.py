"""Twirled readout error extinction (TREX), written apart from the estimator as a check on it."""

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.primitives import BaseSamplerV2

from .matrix_corrections import Bits, parities, term_signs, variance
from .problem import Outcome, Problem, measured, sample_bits
from .untwirled import tally

# Quarter turns (a, b) of rz(a) sx rz(b) sx, which reads each basis. Half a turn more in b flips it.
_TURNS = {"Z": (0, 2), "X": (2, 3), "Y": (1, 3)}

_MASKS = 32
"""The parameter sets that Runtime sends for each basis."""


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


def grouped_trex(
    problem: Problem, sampler: BaseSamplerV2, shots: int, rng: np.random.Generator
) -> Iterator[Outcome]:
    """TREX on Runtime's plan: Qiskit's groups, with equal shots and 32 masks for each.

    It is better than Runtime's own in three ways. Each term is divided by its joint calibration,
    the masks are balanced, and calibration gets its best share, from a pilot that is not charged.
    """
    size = len(problem.qubits)
    groups = len(problem.settings)
    calibration = _twirled(QuantumCircuit(problem.circuit.num_qubits), problem.qubits)
    circuit = _twirled(problem.circuit, problem.qubits)
    # Any three of the odd columns of a Hadamard matrix take all their values equally often.
    odd = [column for column in range(_MASKS) if column.bit_count() % 2]
    design = np.bitwise_count(np.arange(_MASKS)[:, None] & np.resize(odd, size)) % 2 == 1

    def read(circuit: QuantumCircuit, bases: Sequence[Sequence[str]], each: int) -> Bits:
        masks = design ^ rng.integers(2, size=(len(bases), 1, size), dtype=bool)
        turns = np.array([[_TURNS[basis] for basis in of_setting] for of_setting in bases])[:, None]
        turns = turns ^ masks[..., None] * np.array([0, 2])
        bits = sample_bits(sampler, circuit, turns.reshape(-1, 2 * size) * (np.pi / 2), each)
        untwirled = bits.reshape(len(bases), _MASKS, each, size) ^ masks[:, :, None]
        return untwirled.reshape(len(bases), -1, size)

    def solve(share: float) -> tuple[Outcome, float]:
        """The outcome, and the share that would have been best."""
        each = max(1, int(shots * (1 - share)) // (groups * _MASKS))
        blank = max(1, shots // _MASKS - groups * each)
        zeros, often = tally(read(calibration, ["Z" * size], blank)[0])
        data = read(circuit, [setting.bases for setting in problem.settings], each)
        value = 0.0
        spread = 0.0
        sensitivity = np.zeros(len(zeros))
        for setting, bits in zip(problem.settings, data, strict=True):
            outcomes, frequencies = tally(bits)
            signs, blanks = (term_signs(seen, setting.masks) for seen in (outcomes, zeros))
            factors = often @ blanks
            weights = setting.weights / factors
            value += float(frequencies @ signs @ weights)
            spread += variance(signs @ weights, frequencies)
            sensitivity += blanks @ (weights * (frequencies @ signs) / factors)
        drift = variance(sensitivity, often)
        std = np.sqrt((spread / each + drift / blank) / _MASKS)
        best_share = drift**0.5 / max(drift**0.5 + (groups * spread) ** 0.5, 1e-300)
        return Outcome(float(value), float(std), _MASKS * (groups * each + blank)), best_share

    _, share = solve(0.2)
    while True:
        yield solve(share)[0]
