"""Cuts a circuit into blocks, and lists the angles at which each block is Clifford.

A block is a run of one-qubit gates, one gate on two qubits, or a reset. An angle is movable if it
is a parameter, or if its gate is not Clifford. A rounding gives each movable angle a multiple of a
quarter turn, so that every block is Clifford. Angles are rounded a block at a time. Euler angles
are not unique, so a nearly Clifford block can have angles which are each far from a quarter turn.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import compress, islice, product
from typing import NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit

from ..common.arrays import Floats
from ..common.caching import memoized
from ..common.circuits import by_parameter, evaluate
from .layers import has_matrix
from .paulis import GATES, Unitaries, transfer, unitaries_of

_QUARTER = np.pi / 2
_TOLERANCE = 1e-7
"""An angle, or an entry of a transfer matrix, that is off by less is taken to be exact."""

_MOST_ANGLES = 3
"""A block ends once it has so many movable angles, which make any one-qubit gate. Each angle
multiplies the block's roundings by four."""
_WIDEST_GATE = 2
"""A gate on more qubits is Clifford at hardly any angles."""
_CACHED_BLOCKS = 2**12
"""A Trotter circuit has a few dozen different blocks, and an ansatz a few for each parameter."""

_RESET_TRANSFER = np.array([[1.0, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]])
"""After a reset, Z has the value of the identity, and X and Y have none."""


class NoCliffordFormError(ValueError):
    """No choice of angles makes a circuit Clifford. The message names the obstacle."""


class BlockGate(NamedTuple):
    """One gate of a block.

    Attributes:
        name: The name of a standard gate, if its angles are movable.
        angles: How many movable angles it has.
        matrix: The bytes of its matrix, if it has none.
    """

    name: str = ""
    angles: int = 0
    matrix: bytes = b""


class Block(NamedTuple):
    """Gates that act in turn on the same qubits.

    Attributes:
        qubits: Their indices.
        gates: The gates, in order. A reset has none.
        angles: Where their movable angles are, among those of the whole circuit.
    """

    qubits: tuple[int, ...]
    gates: tuple[BlockGate, ...]
    angles: tuple[int, ...]


class BlockRoundings(NamedTuple):
    """The ways to make one block Clifford. Those that move its angles the least come first.

    Attributes:
        angles: Shape (roundings, the block's movable angles).
        unitaries: The block's matrix under each rounding.
        transfers: Its Pauli transfer matrix under each. See `paulis.transfer`.
    """

    angles: Floats
    unitaries: Unitaries
    transfers: Floats


class MovableAngles:
    """One circuit, and the angles in it that a rounding moves.

    Attributes:
        count: How many movable angles it has. With none, it is Clifford.
        blocks: Its gates and resets, in an order in which they can run.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        """Raises NoCliffordFormError for a step that no angle makes Clifford."""
        self._circuit = circuit
        self._is_movable = list(map(_has_movable_angles, circuit.data))
        movable_steps = compress(circuit.data, self._is_movable)
        self._expressions = [angle for step in movable_steps for angle in step.params]
        self.count = len(self._expressions)
        self.blocks = list(_blocks(circuit, self._is_movable))

    def rounded(self, rounding: Floats) -> QuantumCircuit:
        """The circuit with its movable angles set to `rounding`. Each gate keeps its label."""
        angles = iter(rounding.tolist())
        circuit = self._circuit.copy_empty_like()
        circuit.global_phase = 0
        for step, is_movable in zip(self._circuit.data, self._is_movable, strict=True):
            if is_movable:
                gate_class = GATES[step.name].base_class
                gate = gate_class(*islice(angles, len(step.params)), label=step.label)
                circuit._append(step.replace(operation=gate))
            elif step.qubits:
                circuit._append(step)
        return circuit

    def at(self, values: Floats) -> Floats:
        """Shape (bindings, movable angles): the angles at each row of the circuit's `values`."""
        columns = by_parameter(self._circuit, values)
        angles = np.empty((len(values), len(self._expressions)))
        for place, expression in enumerate(self._expressions):
            angles[:, place] = evaluate(expression, columns)
        return angles


def block_unitaries(block: Block, angles: Floats) -> Unitaries:
    """The matrix of a block of gates, at each row of the whole circuit's movable `angles`.

    A block with no movable angle gives one matrix for all the rows.
    """
    own_angles = angles[:, list(block.angles)]
    if len(own_angles) == 1 or not block.angles:
        return _cached_unitaries(block.gates, tuple(own_angles[0].tolist()))
    return _unitaries(block.gates, own_angles)


def block_transfer(block: Block, angles: Floats) -> Floats:
    """The block's Pauli transfer matrix, at one row of the whole circuit's movable `angles`."""
    if not block.gates:
        return _RESET_TRANSFER
    return _cached_transfer(block.gates, tuple(angles[list(block.angles)].tolist()))


def block_roundings(block: Block, angles: Floats) -> BlockRoundings:
    """The roundings of a block that has movable angles, near one row of the circuit's `angles`.

    An rz is no pulse, so it may take any quarter turn. Any other angle takes one of the two next
    to it, which keeps it within the range that the device allows.

    Raises:
        NoCliffordFormError: If none of those makes the block Clifford.
    """
    turns = iter((angles[list(block.angles)] / _QUARTER).tolist())
    choices = []
    for gate in block.gates:
        for turn in islice(turns, gate.angles):
            nearest = round(turn)
            towards_angle = 1 if turn > nearest else -1
            offsets: tuple[int, ...] = (0, 1, -1, 2) if gate.name == "rz" else (0, 1)
            if gate.name != "rz" and abs(turn - nearest) < _TOLERANCE:
                offsets = (0,)
            choices.append(tuple(nearest + towards_angle * offset for offset in offsets))
    return _cached_roundings(block.gates, tuple(choices))


def _unitaries(gates: tuple[BlockGate, ...], angles: Floats) -> Unitaries:
    """The product of `gates`, for each row of their own movable `angles`."""
    ends = np.cumsum([gate.angles for gate in gates])
    by_gate = np.split(angles, ends[:-1], axis=1)
    return reduce(lambda earlier, later: later @ earlier, map(_matrices, gates, by_gate))


def _matrices(gate: BlockGate, angles: Floats) -> Unitaries:
    """The gate's matrix for each row of its `angles`, or one for all if it has none."""
    if not gate.angles:
        entries = np.frombuffer(gate.matrix, dtype=complex)
        size = round(len(entries) ** 0.5)
        return entries.reshape(1, size, size)
    if gate.name == "rz":  # Nearly every movable angle is one's, and a sweep has many rows.
        return np.exp(0.5j * angles[..., None] * np.array([-1, 1])) * np.eye(2)
    gate_class = GATES[gate.name].base_class
    return np.array([gate_class(*row).to_matrix() for row in angles.tolist()])


def _roundings(
    gates: tuple[BlockGate, ...], choices: tuple[tuple[int, ...], ...]
) -> BlockRoundings:
    """The Clifford ones among all combinations of `choices`: the quarter turns of each angle."""
    ranks = sorted(product(*(range(len(turns)) for turns in choices)), key=sum)
    turns = [[of_angle[rank] for of_angle, rank in zip(choices, row, strict=True)] for row in ranks]
    angles = _QUARTER * np.array(turns)
    unitaries = _unitaries(gates, angles)
    transfers = transfer(unitaries)
    is_clifford = _is_clifford(transfers)
    if not is_clifford.any():
        raise NoCliffordFormError(f"no angle nearby makes its {gates[0].name} gate Clifford")
    return BlockRoundings(
        angles[is_clifford], unitaries[is_clifford], transfers[is_clifford].round()
    )


_cached_roundings = memoized(_roundings, _CACHED_BLOCKS)
_cached_unitaries = memoized(
    lambda gates, angles: _unitaries(gates, np.array([angles])), _CACHED_BLOCKS
)
_cached_transfer = memoized(
    lambda gates, angles: transfer(_cached_unitaries(gates, angles))[0], _CACHED_BLOCKS
)


def _is_clifford(transfers: Floats) -> np.ndarray:
    """For each transfer matrix, whether it turns every Pauli into one Pauli."""
    is_whole = np.abs(transfers - transfers.round()) < _TOLERANCE
    return np.asarray(is_whole.all(axis=(-2, -1)))


def _fixed_gate(step: CircuitInstruction) -> BlockGate:
    return BlockGate(matrix=unitaries_of([step], {}).astype(complex).tobytes())


def _has_movable_angles(step: CircuitInstruction) -> bool:
    """Whether the step is a gate with a parameter, or one that its angles keep from being Clifford.

    Raises:
        NoCliffordFormError: If the step is neither such a gate, nor Clifford as it is.
    """
    if step.name in ("barrier", "reset", "global_phase"):
        return False
    if step.name == "delay" and not step.is_parameterized():
        return False
    if not has_matrix(step) or len(step.qubits) > _WIDEST_GATE:
        raise NoCliffordFormError(f"it holds {step.name}")
    if step.is_parameterized():
        return True
    if _is_clifford(_cached_transfer((_fixed_gate(step),), ())):
        return False
    if not step.is_standard_gate() or not step.params:
        raise NoCliffordFormError(f"its {step.name} gate is not Clifford, and has no angle")
    return True


def _blocks(circuit: QuantumCircuit, is_movable: list[bool]) -> Iterator[Block]:
    """Cut the circuit into blocks. `is_movable` says which of its steps have movable angles."""
    index = {qubit: place for place, qubit in enumerate(circuit.qubits)}
    open_runs: dict[int, Block] = {}
    next_angle = 0
    for step, moves in zip(circuit.data, is_movable, strict=True):
        if step.name in ("barrier", "delay") or not step.qubits:
            continue
        qubits = tuple(map(index.__getitem__, step.qubits))
        if step.name == "reset":
            gates: tuple[BlockGate, ...] = ()
        else:
            gates = (BlockGate(step.name, len(step.params)) if moves else _fixed_gate(step),)
        angles = tuple(range(next_angle, next_angle + moves * len(step.params)))
        next_angle += len(angles)
        if len(qubits) > 1 or not gates:
            yield from (open_runs.pop(qubit) for qubit in qubits if qubit in open_runs)
            yield Block(qubits, gates, angles)
            continue
        run = open_runs.pop(qubits[0], Block(qubits, (), ()))
        run = Block(qubits, run.gates + gates, run.angles + angles)
        if len(run.angles) < _MOST_ANGLES:
            open_runs[qubits[0]] = run
        else:
            yield run
    yield from open_runs.values()
