"""What a check measures: product states of known parity, on a device's best qubits.

One pulse on each qubit makes such a state, so its value is known however bad the CNOTs are. It is
read directly and compressed, and then once more each way with every qubit turned over. Each of the
four runs has calibrations of its own.

A parity is a Pauli term, and its weight is its number of qubits. *Direct* readout measures all of
those qubits. *Compressed* readout first gathers their parity on one qubit, by CNOTs. A qubit that
is *turned over* is prepared in the -1 eigenstate of its Pauli, in place of the +1 eigenstate.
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
    """One of the four runs of the estimator that make up a check.

    Attributes:
        compressed: Whether each parity is compressed onto one qubit, or else read directly.
        turned_over: Whether each qubit is prepared in its -1 eigenstate.
    """

    compressed: bool
    turned_over: bool


RUNS = (
    CheckRun(compressed=False, turned_over=False),
    CheckRun(compressed=True, turned_over=False),
    CheckRun(compressed=True, turned_over=True),
    CheckRun(compressed=False, turned_over=True),
)
"""Direct readout feels drift most, so its two runs are the furthest apart."""

_LETTERS = "ZXY"


def best_qubits(device: Device, count: int) -> list[int]:
    """Choose up to `count` physical qubits with low errors, each coupled to one before it.

    A connected group is grown from each working qubit, and the largest is returned. Among equals,
    that is the one that starts from the best readout.

    Raises:
        ValueError: If the device reports every qubit as dead.
    """
    working_qubits = [
        qubit
        for qubit in range(device.num_qubits)
        if max(device.readout[qubit], device.pulse[qubit]) < DEAD
    ]
    if not working_qubits:
        raise ValueError("The device reports every qubit as dead. Try it again later.")
    working_qubits.sort(key=device.readout.__getitem__)
    if device.all_to_all:
        return working_qubits[:count]
    # The best qubit may be cut off from the rest by dead couplers.
    return max((_grown(device, start, count) for start in working_qubits), key=len)


def _grown(device: Device, start: int, count: int) -> list[int]:
    """Grow a connected group of up to `count` qubits from `start`, and list them as they joined.

    As in Prim's algorithm, each step adds the neighbour that loses the least signal, through its
    readout and its coupler together. A dead readout or coupler is never used.
    """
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
    """The qubits of each term that a run measures.

    The parities are on the first few of `qubits`, one for each of `weights`. A run with direct
    readout also has a one-qubit term on each other qubit, as those cost it no further shots.
    """
    parities = [tuple(qubits[:weight]) for weight in weights(len(qubits))]
    return parities if run.compressed else parities + [(qubit,) for qubit in qubits[1:]]


def known_value(term: Sequence[int], run: CheckRun) -> int:
    """The value of a term in the ideal state."""
    return (-1) ** len(term) if run.turned_over else 1


def make_pub(
    device: Device, qubits: Sequence[int], run: CheckRun
) -> tuple[QuantumCircuit, list[SparseObservable]]:
    """Build a run's product state in the device's gates, and an observable for each term.

    The qubits take the Paulis Z, X and Y in turn. Each is prepared in the +1 eigenstate of its
    Pauli, or in the -1 eigenstate if the run is turned over. The observables are the products of
    those Paulis, in the order of `terms`.
    """
    circuit = QuantumCircuit(max(qubits) + 1)
    letters = {qubit: _LETTERS[place % len(_LETTERS)] for place, qubit in enumerate(qubits)}
    for qubit, letter in letters.items():
        if letter != "Z":
            circuit.sx(qubit)  # To -Y.
            # From -Y, a quarter turn gives +X and a half turn +Y. Half a turn more flips either.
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
