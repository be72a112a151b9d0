"""Methods that measure every qubit of a term as it is, and may then correct the counts."""

from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2

from .matrix_corrections import Bits, Correction, Floats, parities
from .problem import Outcome, Problem, Setting, measured, sample_bits


def unmitigated(
    problem: Problem, sampler: BaseSamplerV2, shots: int, rng: np.random.Generator
) -> Iterator[Outcome]:
    """Plain parities, with every shot spent on data."""
    settings = [setting.trimmed() for setting in problem.settings]
    circuits = [readout_circuit(problem.circuit, setting) for setting in settings]
    counts = (shots * problem.shares()).astype(int).tolist()
    while True:
        value = 0.0
        for setting, circuit, count in zip(settings, circuits, counts, strict=True):
            bits = sample_bits(sampler, circuit, None, count)
            value += setting.weights @ [parities(bits[:, mask]).mean() for mask in setting.masks]
        yield Outcome(float(value), None, sum(counts))


def corrected(
    correct: Correction,
    problem: Problem,
    sampler: BaseSamplerV2,
    shots: int,
    rng: np.random.Generator,
) -> Iterator[Outcome]:
    """Calibrate each qubit, and correct each term on its own marginal, where that works best."""
    circuits = [readout_circuit(problem.circuit, setting) for setting in problem.settings]
    patterns = _patterns(len(problem.qubits), rng)
    blank = QuantumCircuit(problem.circuit.num_qubits)
    calibrations = [measured(blank, _flips(pattern), problem.qubits) for pattern in patterns]
    each = int(shots * _calibration_share(problem) / len(patterns))
    counts = ((shots - each * len(patterns)) * problem.shares()).astype(int).tolist()
    while True:
        read = np.array([sample_bits(sampler, c, None, each).mean(axis=0) for c in calibrations])
        ones = np.array([read.mean(axis=0, where=patterns == bit) for bit in (False, True)]).T
        matrices = np.stack([1 - ones, ones], axis=1)
        value = 0.0
        for setting, circuit, count in zip(problem.settings, circuits, counts, strict=True):
            bits = sample_bits(sampler, circuit, None, count)
            terms = [correct(*tally(bits[:, mask]), matrices[mask]) for mask in setting.masks]
            value += float(setting.weights @ terms)
        yield Outcome(float(value), None, sum(counts) + each * len(patterns))


def tally(bits: Bits) -> tuple[Bits, Floats]:
    """The distinct rows, and their frequencies."""
    packed = np.ascontiguousarray(np.packbits(bits, axis=1))
    rows = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, counts = np.unique(rows, return_index=True, return_counts=True)
    return bits[first], counts / len(bits)


def readout_circuit(state: QuantumCircuit, setting: Setting) -> QuantumCircuit:
    """Measure in the setting's bases, with one pulse on each qubit that needs it."""
    layer = QuantumCircuit(len(setting.qubits))
    for qubit, basis in enumerate(setting.bases):
        if basis == "X":
            layer.rz(np.pi / 2, qubit)
        if basis != "Z":
            layer.sx(qubit)
    return measured(state, layer, setting.qubits)


def _patterns(size: int, rng: np.random.Generator) -> Bits:
    """Random states and their complements, so that each qubit meets varied neighbours."""
    half = rng.integers(2, size=(4, size)).astype(bool)
    return np.vstack([half, ~half])


def _flips(pattern: Bits) -> QuantumCircuit:
    layer = QuantumCircuit(len(pattern))
    for qubit in np.flatnonzero(pattern).tolist():
        layer.x(qubit)
    return layer


def _calibration_share(problem: Problem) -> float:
    """The share that minimises the variance of inverted parities near +1 or -1."""
    data = calibration = 0.0
    for setting in problem.settings:
        overheads = problem.overheads(setting.qubits)
        squares = setting.weights**2
        data += np.sqrt(squares @ (np.exp(setting.masks @ np.log(overheads)) - 1))
        calibration += float(squares @ (setting.masks @ (overheads - 1)))
    return float(np.clip(calibration**0.5 / max(calibration**0.5 + data, 1e-9), 0.1, 0.5))
