"""Methods that measure every qubit of a term with no twirl, and may then correct the counts.

A *method* takes a problem, a sampler, a budget of shots and a random generator. It yields one
independent estimate after another without end, each on about that budget. A *setting* is a group of
terms that one circuit reads, in one basis for each qubit. A term's *mask* marks the measured qubits
whose parity it is.
"""

from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2

from .matrix_corrections import Bits, Correction, Floats, parities
from .problem import Outcome, Problem, Setting, measured, sample_bits


def unmitigated(
    problem: Problem, sampler: BaseSamplerV2, shots: int, rng: np.random.Generator
) -> Iterator[Outcome]:
    """Yield estimates from plain parities, with no correction and no error bar.

    All the shots go to the data, and each setting measures only the qubits that its terms need.
    """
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
    """Yield estimates whose terms are corrected by one readout matrix for each qubit.

    Each estimate calibrates the matrices afresh, on eight basis states. Each term is then corrected
    on the marginal of its own qubits, where such corrections work best. There is no error bar.

    Args:
        correct: Takes a term's distinct outcomes, their frequencies and its qubits' matrices, and
            returns its corrected value.
        problem: The circuit and the observable.
        sampler: Runs the circuits.
        shots: The budget of one estimate, calibration included.
        rng: Draws the basis states of the calibration, once for all the estimates.
    """
    circuits = [readout_circuit(problem.circuit, setting) for setting in problem.settings]
    patterns = _patterns(len(problem.qubits), rng)
    empty_circuit = QuantumCircuit(problem.circuit.num_qubits)
    calibrations = [
        measured(empty_circuit, _flips(pattern), problem.qubits) for pattern in patterns
    ]
    shots_per_pattern = int(shots * _calibration_share(problem) / len(patterns))
    counts = ((shots - shots_per_pattern * len(patterns)) * problem.shares()).astype(int).tolist()
    while True:
        # Shape (patterns, qubits): how often each qubit read 1.
        ones_by_pattern = np.array(
            [sample_bits(sampler, c, None, shots_per_pattern).mean(axis=0) for c in calibrations]
        )
        # Shape (qubits, 2): each qubit's chance of reading 1 from a prepared 0, and from a 1.
        ones_by_prepared_bit = np.array(
            [ones_by_pattern.mean(axis=0, where=patterns == bit) for bit in (False, True)]
        ).T
        matrices = np.stack([1 - ones_by_prepared_bit, ones_by_prepared_bit], axis=1)
        value = 0.0
        for setting, circuit, count in zip(problem.settings, circuits, counts, strict=True):
            bits = sample_bits(sampler, circuit, None, count)
            term_values = [correct(*tally(bits[:, mask]), matrices[mask]) for mask in setting.masks]
            value += float(setting.weights @ term_values)
        yield Outcome(float(value), None, sum(counts) + shots_per_pattern * len(patterns))


def tally(bits: Bits) -> tuple[Bits, Floats]:
    """The distinct rows of `bits`, and the share of all the rows that each one makes up."""
    packed = np.ascontiguousarray(np.packbits(bits, axis=1))
    # View each row as one opaque item, which np.unique can compare whole.
    rows = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, counts = np.unique(rows, return_index=True, return_counts=True)
    return bits[first], counts / len(bits)


def readout_circuit(state: QuantumCircuit, setting: Setting) -> QuantumCircuit:
    """`state`, then a measurement in the setting's bases, with one pulse for each X or Y."""
    layer = QuantumCircuit(len(setting.qubits))
    for qubit, basis in enumerate(setting.bases):
        if basis == "X":
            layer.rz(np.pi / 2, qubit)
        if basis != "Z":
            layer.sx(qubit)
    return measured(state, layer, setting.qubits)


def _patterns(size: int, rng: np.random.Generator) -> Bits:
    """Shape (8, size): four random basis states to calibrate on, and their complements.

    So each qubit is prepared as 0 and as 1 equally often, beside varied neighbours.
    """
    half = rng.integers(2, size=(4, size)).astype(bool)
    return np.vstack([half, ~half])


def _flips(pattern: Bits) -> QuantumCircuit:
    layer = QuantumCircuit(len(pattern))
    for qubit in np.flatnonzero(pattern).tolist():
        layer.x(qubit)
    return layer


def _calibration_share(problem: Problem) -> float:
    """The calibration's share of the shots that is best for parities near +1 or -1.

    By Neyman allocation, the calibration and each setting get shots in proportion to their stds for
    one shot. The share is kept from 0.1 to 0.5.
    """
    data_std = calibration_variance = 0.0
    for setting in problem.settings:
        overheads = problem.overheads(setting.qubits)
        squares = setting.weights**2
        data_std += np.sqrt(squares @ (np.exp(setting.masks @ np.log(overheads)) - 1))
        calibration_variance += float(squares @ (setting.masks @ (overheads - 1)))
    return float(
        np.clip(
            calibration_variance**0.5 / max(calibration_variance**0.5 + data_std, 1e-9), 0.1, 0.5
        )
    )
