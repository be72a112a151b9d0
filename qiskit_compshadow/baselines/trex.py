"""Twirled readout error extinction (TREX), written apart from the estimator as a check on it.

TREX flips a random choice of the qubits just before they are measured, and undoes those flips in
the bits. Readout errors then only shrink each parity by a factor, which the same measurement of
|0...0> shows. A *mask* is one such choice of flips. (`setting.masks` is another thing: it marks the
qubits of each term.)

A *method* takes a problem, a sampler, a budget of shots and a random generator. It yields one
independent estimate after another without end, each on about that budget. A *setting* is a group of
terms that one circuit reads, in one basis for each qubit.
"""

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
    """Yield estimates by TREX at its best, with a fresh mask in every shot, and no error bar.

    Each term is divided by the calibrated parity of all its qubits together. The calibration gets 1
    / (1 + sqrt(settings)) of the `shots`, which is best for values near +1 or -1.
    """
    empty_circuit = QuantumCircuit(problem.circuit.num_qubits)
    calibration = _twirled(empty_circuit, problem.qubits)
    circuit = _twirled(problem.circuit, problem.qubits)
    calibration_shots = int(shots / (1 + len(problem.settings) ** 0.5))
    counts = ((shots - calibration_shots) * problem.shares()).astype(int).tolist()

    def read(circuit: QuantumCircuit, bases: Sequence[str], count: int) -> Bits:
        """Shape (count, qubits): one shot under each of `count` random masks, with flips undone."""
        masks = rng.integers(2, size=(count, len(bases)), dtype=bool)
        turns = np.tile(np.array([_TURNS[basis] for basis in bases], dtype=np.int8), (count, 1, 1))
        # XOR with 2 adds half a turn to the second angle, which flips the qubit.
        turns[..., 1] ^= masks.astype(np.int8) << 1
        return sample_bits(sampler, circuit, turns.reshape(count, -1) * (np.pi / 2), 1) ^ masks

    while True:
        calibration_bits = read(calibration, "Z" * len(problem.qubits), calibration_shots)
        value = 0.0
        for setting, count in zip(problem.settings, counts, strict=True):
            bits = read(circuit, setting.bases, count)
            for weight, mask in zip(setting.weights, setting.masks, strict=True):
                # A factor of exactly 0 is replaced, so that it can be divided by.
                factor = parities(calibration_bits[:, mask]).mean() or 1 / calibration_shots
                value += weight * parities(bits[:, mask]).mean() / factor
        yield Outcome(float(value), None, calibration_shots + sum(counts))


def _twirled(state: QuantumCircuit, qubits: list[int]) -> QuantumCircuit:
    """`state`, then rz sx rz sx with two free angles on each of `qubits`, and their measurement."""
    layer = QuantumCircuit(len(qubits))
    for index, angle in enumerate(ParameterVector("turn", 2 * len(qubits))):
        layer.rz(angle, index // 2)
        layer.sx(index // 2)
    return measured(state, layer, qubits)


def grouped_trex(
    problem: Problem, sampler: BaseSamplerV2, shots: int, rng: np.random.Generator
) -> Iterator[Outcome]:
    """Yield TREX estimates on Runtime's plan: equal shots and 32 masks for each Qiskit group.

    This is better than Runtime's own TREX in three ways. Each term is divided by the calibrated
    parity of all its qubits together. The masks are balanced. And the calibration gets its best
    share of the `shots`, from a pilot run that is not counted in the budget.
    """
    size = len(problem.qubits)
    groups = len(problem.settings)
    calibration = _twirled(QuantumCircuit(problem.circuit.num_qubits), problem.qubits)
    circuit = _twirled(problem.circuit, problem.qubits)
    # Any three of the odd columns of a Hadamard matrix take all their values equally often.
    odd_columns = [column for column in range(_MASKS) if column.bit_count() % 2]
    # Shape (masks, qubits). Entry (r, c) of the matrix is the parity of r & c. Each qubit takes one
    # odd column, and past 16 qubits the columns repeat.
    design = np.bitwise_count(np.arange(_MASKS)[:, None] & np.resize(odd_columns, size)) % 2 == 1

    def read(circuit: QuantumCircuit, bases: Sequence[Sequence[str]], each: int) -> Bits:
        """Measure in each row of `bases`, with `each` shots under each of the 32 masks.

        Returns:
            Shape (rows of `bases`, masks * each, qubits): the bits, with the flips undone.
        """
        # A random flip of whole columns varies the masks, and keeps them balanced.
        masks = design ^ rng.integers(2, size=(len(bases), 1, size), dtype=bool)
        turns = np.array([[_TURNS[basis] for basis in of_setting] for of_setting in bases])[:, None]
        # Shape (rows, masks, qubits, 2). XOR with 2 adds the half turn that flips a qubit.
        turns = turns ^ masks[..., None] * np.array([0, 2])
        bits = sample_bits(sampler, circuit, turns.reshape(-1, 2 * size) * (np.pi / 2), each)
        untwirled_bits = bits.reshape(len(bases), _MASKS, each, size) ^ masks[:, :, None]
        return untwirled_bits.reshape(len(bases), -1, size)

    def solve(share: float) -> tuple[Outcome, float]:
        """Make one estimate, with about `share` of the shots spent on the calibration.

        Returns:
            The outcome, and the share that would have been best for the variances that were seen.
        """
        data_shots_per_mask = max(1, int(shots * (1 - share)) // (groups * _MASKS))
        calibration_shots_per_mask = max(1, shots // _MASKS - groups * data_shots_per_mask)
        calibration_outcomes, calibration_frequencies = tally(
            read(calibration, ["Z" * size], calibration_shots_per_mask)[0]
        )
        data = read(circuit, [setting.bases for setting in problem.settings], data_shots_per_mask)
        value = 0.0
        data_variance = 0.0  # From one shot of each setting.
        # To first order, what a calibration shot with each outcome takes from the value.
        sensitivity = np.zeros(len(calibration_outcomes))
        for setting, bits in zip(problem.settings, data, strict=True):
            outcomes, frequencies = tally(bits)
            signs, calibration_signs = (
                term_signs(bit_rows, setting.masks) for bit_rows in (outcomes, calibration_outcomes)
            )
            factors = calibration_frequencies @ calibration_signs
            weights = setting.weights / factors
            value += float(frequencies @ signs @ weights)
            data_variance += variance(signs @ weights, frequencies)
            sensitivity += calibration_signs @ (weights * (frequencies @ signs) / factors)
        calibration_variance = variance(sensitivity, calibration_frequencies)
        variance_of_one_mask = (
            data_variance / data_shots_per_mask + calibration_variance / calibration_shots_per_mask
        )
        std = np.sqrt(variance_of_one_mask / _MASKS)
        # Neyman allocation: the shots of the calibration and of the data go as their stds.
        calibration_std = calibration_variance**0.5
        data_std = (groups * data_variance) ** 0.5
        best_share = calibration_std / max(calibration_std + data_std, 1e-300)
        shots_spent = _MASKS * (groups * data_shots_per_mask + calibration_shots_per_mask)
        return Outcome(value=float(value), std=float(std), shots=shots_spent), best_share

    _, share = solve(0.2)
    while True:
        yield solve(share)[0]
