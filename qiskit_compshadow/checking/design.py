"""What a check measures: product states of known parity, on a device's best qubits.

One pulse on each qubit makes such a state, so its value is known however bad the CNOTs are. It is
read directly and compressed, and then once more each way with every qubit turned over. Each of the
four runs has calibrations of its own.
"""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable

from ..common.circuits import translated
from ..planning.device import DEAD, Device


class CheckRun(NamedTuple):
    """One run of the estimator."""

    compressed: bool
    turned_over: bool


RUNS = CheckRun(False, False), CheckRun(True, False), CheckRun(True, True), CheckRun(False, True)
"""Direct readout feels drift most, so its two runs are the furthest apart."""

_LETTERS = "ZXY"


def best_qubits(device: Device, count: int) -> list[int]:
    """Up to `count` good qubits, of which each is coupled to one before it."""
    working = [
        qubit
        for qubit in range(device.num_qubits)
        if max(device.readout[qubit], device.pulse[qubit]) < DEAD
    ]
    if not working:
        raise ValueError("The device reports every qubit as dead. Try it again later.")
    working.sort(key=device.readout.__getitem__)
    if device.all_to_all:
        return working[:count]
    # The best qubit may be cut off from the rest by dead couplers.
    return max((_grown(device, start, count) for start in working), key=len)


def _grown(device: Device, start: int, count: int) -> list[int]:
    """Up to `count` connected qubits from `start`, adding the neighbour that loses least signal."""
    qubits: list[int] = []
    frontier = [(0.0, start)]
    while frontier and len(qubits) < count:
        _, qubit = heapq.heappop(frontier)
        if qubit in qubits:
            continue
        qubits.append(qubit)
        for other in device.neighbours.get(qubit, ()):
            neg_log_fidelity = device.readout[other] + device.links[other, qubit].neg_log_fidelity
            if neg_log_fidelity < DEAD:
                heapq.heappush(frontier, (neg_log_fidelity, other))
    return qubits


def weights(widest: int) -> list[int]:
    """The weights of the parities to measure: 1, and three that grow by about the same factor."""
    return sorted({1, min(2, widest), round(math.sqrt(2 * widest)), widest})


def terms(qubits: Sequence[int], run: CheckRun) -> list[tuple[int, ...]]:
    """The qubits of each term. Direct readout gives each qubit's own at no cost."""
    parities = [tuple(qubits[:weight]) for weight in weights(len(qubits))]
    return parities if run.compressed else parities + [(qubit,) for qubit in qubits[1:]]


def known_value(term: Sequence[int], run: CheckRun) -> int:
    """The value of a term in the ideal state."""
    return (-1) ** len(term) if run.turned_over else 1


def make_pub(
    device: Device, qubits: Sequence[int], run: CheckRun
) -> tuple[QuantumCircuit, list[SparseObservable]]:
    """The native circuit of a run, and its terms. Qubits take the bases Z, X and Y in turn."""
    circuit = QuantumCircuit(max(qubits) + 1)
    letters = {qubit: _LETTERS[place % len(_LETTERS)] for place, qubit in enumerate(qubits)}
    for qubit, letter in letters.items():
        if letter != "Z":
            circuit.sx(qubit)  # To -Y.
            circuit.rz(math.pi * ((0.5 if letter == "X" else 1) + run.turned_over), qubit)
        elif run.turned_over:
            circuit.x(qubit)
    observables = [
        SparseObservable.from_sparse_list(
            [("".join(letters[qubit] for qubit in term), term, 1)], circuit.num_qubits
        )
        for term in terms(qubits, run)
    ]
    return translated(circuit, device.target), observables
