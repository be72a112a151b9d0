"""Finds a method of Aer's that has room for a circuit, and predicts roughly how long it takes.

The size of a state vector follows from the qubits that can affect a measurement. That of a matrix
product state follows from its bond dimension, which at most doubles with each CNOT across a cut.
Where that bound is large, a quick noiseless trial with small bonds shows whether they are enough.

The times are of one ordinary core. They are never measured, so that a seed always cuts a job into
the same calls.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit_aer import AerSimulator

from ..common.arrays import Floats
from ..common.circuits import final_measurements, walk
from ..common.memory_limit import gigabytes, memory_limit
from ..noise_models.aer_errors import noise_model_of, quantum_error_of
from .aer_faults import write_out
from .noise.simulator import NoisySimulator, add_noise, quickest_method

MPS = "matrix_product_state"

_NARROW = 20
"""Up to here a state vector is quick enough, whatever the circuit."""

_WIDEST_DENSE_ERROR = 4
"""For a density matrix, Aer writes an error on n qubits out as a matrix of 16^n entries."""
_CHEAP_BOND = 8
_TRIAL_BOND = 32
"""Up to the first, a simulation costs no more than a trial. Past the second, a trial is slow."""

_ONE_BIT_ACROSS = {"cx", "cy", "cz", "ecr", "rzz", "rxx", "ryy", "rzx", "cp", "crx", "cry", "crz"}


class Workload(NamedTuple):
    """What it takes to simulate one parameter set.

    Attributes:
        method: The one to ask for, or None to leave the simulator's own setting.
        per_shot: Whether each shot is simulated anew.
        set_seconds: Whatever the shots.
        shot_seconds: For each shot.
    """

    method: str | None
    per_shot: bool
    set_seconds: float
    shot_seconds: float


def assess(
    circuit: QuantumCircuit, values: Floats, shots: int, simulator: Any, roughly: bool = False
) -> Workload:
    """A circuit's workload, or ValueError if no method has room. `roughly` spares a bond trial."""
    circuit = circuit.assign_parameters(values[0])
    method = asked = simulator.options.method or "automatic"
    model = noise_model_of(simulator)
    if isinstance(simulator, NoisySimulator):
        [circuit], model = add_noise([circuit], simulator.noise)
        method = quickest_method([circuit], model) if asked == "automatic" else asked
    room = _memory(simulator)
    # A fake backend builds its model only when it first runs.
    unseen = model is None and not isinstance(simulator, AerSimulator)
    shape = _Shape(circuit, model, unseen, room if roughly else 0)
    if method not in ("automatic", MPS) or asked == MPS:
        needed = {"statevector": 2**shape.width, "density_matrix": 4**shape.width}.get(method, 0)
        if 16 * needed > room:
            raise ValueError(
                f"The {method} method needs {gigabytes(16 * needed)} for the {shape.width} qubits "
                f"that affect this measurement, and there is {gigabytes(room)} of memory. Use "
                f"method='automatic' or '{MPS}', or fewer qubits."
            )
        return shape.workload(method, None if method == asked else method)
    if method == "automatic":
        if shape.clifford and _quarter_turns(values):
            return shape.workload("stabilizer", None)
        if shape.widest_error > _WIDEST_DENSE_ERROR and shape.width <= _NARROW:
            return shape.workload("statevector", "statevector")
        if shape.noisy and shots > 2**shape.width and 16 * 4**shape.width <= room:
            return shape.workload("density_matrix", None)
        if shape.width <= _NARROW:
            return shape.workload("statevector", None)
    options = []
    if 2 * 16 * 2**shape.width <= room:  # The other half is for everything else.
        options.append(shape.workload("statevector", "statevector"))
    if shape.mps_bytes() <= room and shape.suits_mps:
        options.append(shape.workload(MPS, MPS))
    if not options:
        raise ValueError(
            f"The {shape.width} qubits that affect this measurement need "
            f"{gigabytes(16 * 2**shape.width)} as a state vector, and there is {gigabytes(room)} "
            "of memory. They also look too entangled for a matrix product state. Use fewer "
            f"qubits or layers, or try anyway with backend.set_options(method='{MPS}'); "
            "matrix_product_state_max_bond_dimension then trades accuracy for memory."
        )
    return min(options, key=lambda load: load.set_seconds + shots * load.shot_seconds)


def for_method(circuit: QuantumCircuit, method: str | None) -> QuantumCircuit:
    """The circuit, with the gates that `method` lacks written out."""
    return write_out(circuit, _lacked_by_mps()) if method == MPS else circuit


@cache
def _names(method: str) -> frozenset[str]:
    return frozenset(AerSimulator(method=method).configuration().basis_gates) | {"measure"}


def _lacked_by_mps() -> frozenset[str]:
    return frozenset(
        name for name in _names("statevector") - _names(MPS) if not name.startswith(("save", "set"))
    )


class _Shape:
    """What the cost of a bound circuit depends on."""

    def __init__(self, circuit: QuantumCircuit, model: Any, unseen: bool, ample: float) -> None:
        """Noise that is `unseen` is taken to be the slowest kind.

        There is no trial of the bonds if their bound needs no more than `ample` bytes.
        """
        self._ample = ample
        steps = []
        needed = set[int]()
        every = circuit.has_control_flow_op()
        for step, qubits in reversed(list(walk(circuit))):
            if step.name == "measure" or every or not needed.isdisjoint(qubits):
                steps.append((step, qubits))
                needed.update(() if step.name == "delay" else qubits)
        place = {qubit: index for index, qubit in enumerate(sorted(needed))}
        self._steps = [(s, [place[q] for q in qs if q in place]) for s, qs in reversed(steps)]
        self.width = len(needed)
        names = {step.name for step, _ in steps}
        placed = (quantum_error_of(model, step.label or step.name, qs) for step, qs in steps)
        errors = {error.id: error for error in placed if error is not None}.values()
        in_circuit = [len(qubits) for step, qubits in steps if step.name == "quantum_channel"]
        self.widest_error = max([0, *in_circuit, *(error.num_qubits for error in errors)])
        self.noisy = unseen or self.widest_error > 0
        self._kraus = unseen or any(
            not _names("stabilizer").issuperset(part.count_ops())
            for error in errors
            for part in getattr(error, "circuits", ())
        )
        angles = [float(step.params[0]) for step, _ in steps if step.name == "rz" and not every]
        self.clifford = names <= _names("stabilizer") and _quarter_turns(angles) and not self._kraus
        self.suits_mps = _lacked_by_mps().isdisjoint(
            names.intersection(getattr(model, "noise_instructions", ()))
        )
        self._readings = sum(step.name == "measure" for step, _ in steps)
        reads_early = self._readings > len(final_measurements(circuit))
        self._dynamic = every or "reset" in names or reads_early
        self._bond: float | None = None

    def workload(self, method: str, ask: str | None) -> Workload:
        """The predicted seconds of a parameter set and of a shot, under one of Aer's methods.

        `ask` is the method to name in the call, or None to leave that to Aer. Most methods must
        simulate a noisy or dynamic circuit anew for each shot. The constants are rough seconds for
        one gate and for one reading.
        """
        gates = len(self._steps)
        width = self.width
        per_shot = self._dynamic or (self.noisy and method != "density_matrix")
        if method == "stabilizer":
            gate = 1e-6 + 2e-8 * width
            reading = 3e-8 * width
        elif method == MPS:
            gate = (6e-5 if self._kraus else 4e-6) + 2e-8 * self.bond() ** 3
            reading = 5e-6
        elif method == "extended_stabilizer":
            gate = 1e-5
            reading = 1e-2
        else:
            entries = 2.0 ** min(width * (2 if method == "density_matrix" else 1), 100)
            fused = method == "statevector" and not self.noisy
            entry = 1e-9 if fused else 7e-9 if self._kraus and per_shot else 3e-9
            gate = 1e-6 + entries * entry
            reading = 2e-7
        setup = 2e-4 + 3e-6 * gates
        shot = 1e-6 + self._readings * reading
        if per_shot:
            return Workload(ask, True, setup, shot + gates * gate)
        return Workload(ask, False, setup + gates * gate, shot)

    def mps_bytes(self) -> float:
        return 32 * self.width * self.bond() ** 2

    def bond(self) -> float:
        """The largest bond dimension, or a bound on it."""
        if self._bond is None:
            across = np.zeros(self.width + 1)
            for step, qubits in self._steps:
                if len(qubits) > 1 and not step.is_control_flow():
                    bits = 1 if step.name in _ONE_BIT_ACROSS else len(qubits)
                    across[min(qubits) + 1 : max(qubits) + 1] += bits
            cuts = np.arange(self.width + 1)
            self._bond = 2.0 ** np.minimum(across, np.minimum(cuts, cuts[::-1])).max()
            worth_a_trial = self._bond > _CHEAP_BOND and self.mps_bytes() > self._ample
            if worth_a_trial and (tried := self._trial()) < _TRIAL_BOND:
                self._bond = tried
        return self._bond

    def _trial(self) -> int:
        """The largest bond of the noiseless circuit. It gives up at the first that is too large."""
        circuit = QuantumCircuit(self.width)
        for step, qubits in self._steps:
            if isinstance(step.operation, Gate) and not step.is_parameterized():
                circuit.append(step.operation, qubits, copy=False)
        steps = for_method(circuit, MPS).data
        simulator = AerSimulator(
            method=MPS, matrix_product_state_max_bond_dimension=_TRIAL_BOND, enable_truncation=False
        )
        largest = 1
        length = len(steps) // 32 + 1
        while True:
            start = circuit.copy_empty_like()
            for step in steps[:length]:
                start.append(step, copy=False)
            start.save_matrix_product_state("state")
            _, bonds = simulator.run(start, shots=1).result().data()["state"]
            largest = max(largest, *map(len, bonds))
            if largest >= _TRIAL_BOND or length >= len(steps):
                return largest
            # Gates on full bonds are slow, so the trial creeps up on them.
            length = math.ceil(length * (4 if largest <= 2 else 1.4))


def _quarter_turns(angles: Any) -> bool:
    turns = np.asarray(angles) / (np.pi / 2)
    return bool(np.allclose(turns, np.rint(turns), rtol=0, atol=1e-13))


def _memory(simulator: Any) -> float:
    """The bytes that a simulation may use: the least of all the limits on this process."""
    return min(memory_limit(), (simulator.options.max_memory_mb or np.inf) * 2**20)
