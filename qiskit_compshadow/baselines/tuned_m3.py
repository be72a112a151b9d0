"""mthree on a Hamiltonian, tuned with a pilot run that is not charged, and given error bars.

M3 solves A q = p among the outcomes that were seen, and a term's value is s . q for their parities
s. Solving the transposed system gives the same value as w . p, where w is what each shot adds to
it, and so gives its variance too. That of the calibration is taken to first order.
"""

from collections.abc import Callable, Iterator

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2

from .matrix_corrections import Bits, Floats, variance
from .problem import Outcome, Problem, measured, sample_bits
from .untwirled import readout_circuit, tally

_LEAST_SHOTS = 32

ShotValues = Callable[[Bits, Bits], Floats]
"""Takes distinct outcomes and a term's mask, and returns what each outcome adds to the term."""


def tuned_m3(
    problem: Problem, sampler: BaseSamplerV2, shots: int, rng: np.random.Generator
) -> Iterator[Outcome]:
    """Each term is corrected on its own marginal, and every circuit gets its best shots.

    The calibration is of all zeros and all ones, which is best where readout has no crosstalk.
    """
    blank = QuantumCircuit(problem.circuit.num_qubits)
    flips = QuantumCircuit(len(problem.qubits))
    circuits = [measured(blank, flips, problem.qubits)]
    flips.x(flips.qubits)
    circuits.append(measured(blank, flips, problem.qubits))
    circuits += [readout_circuit(problem.circuit, setting) for setting in problem.settings]

    def solve(counts: list[int], method: Callable[[Floats], ShotValues]) -> tuple[float, Floats]:
        """The value, and the variance that one shot of each circuit gives it."""
        bits = [sample_bits(sampler, c, None, n) for c, n in zip(circuits, counts, strict=True)]
        ones = np.array([calibration.mean(axis=0) for calibration in bits[:2]]).T
        matrices = np.stack([1 - ones, ones], axis=1)
        shot_values = method(matrices)
        value = 0.0
        spreads = []
        slopes = np.zeros_like(ones)
        for setting, data in zip(problem.settings, bits[2:], strict=True):
            outcomes, frequencies = tally(data)
            energies = setting.weights @ [shot_values(outcomes, mask) for mask in setting.masks]
            value += float(energies @ frequencies)
            spreads.append(variance(energies, frequencies))
            for weight, mask in zip(setting.weights, setting.masks, strict=True):
                slopes[mask] += weight * _slopes(outcomes[:, mask], frequencies, matrices[mask])
        return value, np.r_[(slopes**2 * ones * (1 - ones)).sum(axis=0), spreads]

    pilot = [max(_LEAST_SHOTS, shots // len(circuits))] * len(circuits)
    needs = np.sqrt(solve(pilot, _inverse_values)[1]) + 1e-300
    spare = max(0, shots - _LEAST_SHOTS * len(circuits))
    counts = (_LEAST_SHOTS + spare * needs / needs.sum()).astype(int).tolist()
    while True:
        value, spreads = solve(counts, m3_values)
        yield Outcome(value, float(np.sqrt((spreads / counts).sum())), sum(counts))


def m3_values(matrices: Floats) -> ShotValues:
    """The shots' values under mthree's own reduced matrix, with links at any distance."""
    import mthree

    mitigator = mthree.M3Mitigation()
    mitigator.cals_from_matrices(list(matrices))

    def values(outcomes: Bits, mask: Bits) -> Floats:
        qubits = np.flatnonzero(mask).tolist()
        # As text, since an outcome of over 63 bits would overflow NumPy's integers.
        keys = ["".join(map(str, bits)) for bits in outcomes[:, mask][:, ::-1].astype(int).tolist()]
        counts = dict.fromkeys(sorted(keys), 1)
        matrix, order = mitigator.reduced_cal_matrix(counts, qubits)
        parities = np.array([1.0 - 2 * (key.count("1") % 2) for key in order])
        solved = dict(zip(order, np.linalg.solve(matrix.T.astype(float), parities), strict=True))
        return np.array([solved[key] for key in keys])

    return values


def _factors(outcomes: Bits, matrices: Floats) -> Floats:
    """Each bit as +1 or -1, corrected by the inverse of its qubit's matrix."""
    inverse = np.array([1, -1]) @ np.linalg.inv(matrices)
    return np.where(outcomes, inverse[:, 1], inverse[:, 0])


def _inverse_values(matrices: Floats) -> ShotValues:
    """What M3's tend to once every outcome has been seen. The pilot uses them, for speed."""
    return lambda outcomes, mask: _factors(outcomes[:, mask], matrices[mask]).prod(axis=1)


def _slopes(outcomes: Bits, frequencies: Floats, matrices: Floats) -> Floats:
    """Shape (qubits, 2): how a parity moves with each qubit's chance of reading 1 from 0, and 1."""
    factors = _factors(outcomes, matrices)
    products = factors.prod(axis=1) * frequencies
    whole = products.sum()
    without = products @ (1 / factors)
    contrast = matrices[:, 1, 1] - matrices[:, 1, 0]
    return np.stack([without + whole, without - whole], axis=1) / contrast[:, None]
