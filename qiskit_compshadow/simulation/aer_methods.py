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
"""Up to this bond dimension, a simulation costs no more than a trial."""

_TRIAL_BOND = 32
"""A trial stops at this bond dimension, past which it would be slow."""

_ONE_BIT_ACROSS = {"cx", "cy", "cz", "ecr", "rzz", "rxx", "ryy", "rzx", "cp", "crx", "cry", "crz"}
"""Gates of operator Schmidt rank 2, which at most double the bond dimension of a cut."""


class Workload(NamedTuple):
    """What it takes to simulate one parameter set.

    Attributes:
        method: The simulation method to ask for, or None to leave the simulator's own setting.
        per_shot: Whether each shot is simulated anew.
        set_seconds: The predicted time of a parameter set, apart from its shots.
        shot_seconds: The predicted time that each shot adds.
    """

    method: str | None
    per_shot: bool
    set_seconds: float
    shot_seconds: float


def assess(
    circuit: QuantumCircuit, values: Floats, shots: int, simulator: Any, roughly: bool = False
) -> Workload:
    """Choose one of Aer's methods for a circuit, and predict the time that it takes.

    A method that the user has set is kept. Otherwise a Clifford or narrow circuit is mostly left to
    Aer's own choice. A wide circuit gets the quicker of a state vector and a matrix product state,
    among those that fit in memory.

    Args:
        circuit: The circuit, with its parameters unbound.
        values: Shape (parameter sets, parameters). The first row stands for all, except in the test
            for Clifford angles.
        shots: The shots for each parameter set.
        simulator: Gives the noise, the method that is set and a limit on memory.
        roughly: Skip the trial of the bond dimension if its upper bound already fits in memory. The
            predicted times may then be too long.

    Raises:
        ValueError: If the method that is set, or else every method, needs too much memory.
    """
    circuit = circuit.assign_parameters(values[0])
    method = requested_method = simulator.options.method or "automatic"
    model = noise_model_of(simulator)
    if isinstance(simulator, NoisySimulator):
        [circuit], model = add_noise([circuit], simulator.noise)
        method = (
            quickest_method([circuit], model)
            if requested_method == "automatic"
            else requested_method
        )
    memory = _memory(simulator)
    # A fake backend builds its model only when it first runs.
    noise_unknown = model is None and not isinstance(simulator, AerSimulator)
    shape = _Shape(circuit, model, noise_unknown, ample_bytes=memory if roughly else 0)
    # The method is settled, so only check its memory. A complex entry takes 16 bytes.
    if method not in ("automatic", MPS) or requested_method == MPS:
        entries = {"statevector": 2**shape.width, "density_matrix": 4**shape.width}.get(method, 0)
        if 16 * entries > memory:
            raise ValueError(
                f"The {method} method needs {gigabytes(16 * entries)} for the {shape.width} qubits "
                f"that affect this measurement, and there is {gigabytes(memory)} of memory. Use "
                f"method='automatic' or '{MPS}', or fewer qubits."
            )
        return shape.workload(method, ask=None if method == requested_method else method)
    if method == "automatic":
        if shape.clifford and _quarter_turns(values):
            return shape.workload("stabilizer", ask=None)
        if shape.widest_error > _WIDEST_DENSE_ERROR and shape.width <= _NARROW:
            return shape.workload("statevector", ask="statevector")
        # One density matrix of 4^n entries is less work than over 2^n state vectors of 2^n each.
        if shape.noisy and shots > 2**shape.width and 16 * 4**shape.width <= memory:
            return shape.workload("density_matrix", ask=None)
        if shape.width <= _NARROW:
            return shape.workload("statevector", ask=None)
    candidates = []
    if 2 * 16 * 2**shape.width <= memory:  # The other half is for everything else.
        candidates.append(shape.workload("statevector", ask="statevector"))
    if shape.mps_bytes() <= memory and shape.suits_mps:
        candidates.append(shape.workload(MPS, ask=MPS))
    if not candidates:
        raise ValueError(
            f"The {shape.width} qubits that affect this measurement need "
            f"{gigabytes(16 * 2**shape.width)} as a state vector, and there is {gigabytes(memory)} "
            "of memory. They also look too entangled for a matrix product state. Use fewer "
            f"qubits or layers, or try anyway with backend.set_options(method='{MPS}'); "
            "matrix_product_state_max_bond_dimension then trades accuracy for memory."
        )
    return min(candidates, key=lambda load: load.set_seconds + shots * load.shot_seconds)


def for_method(circuit: QuantumCircuit, method: str | None) -> QuantumCircuit:
    """Decompose the gates that a matrix product state lacks, if that is the `method`."""
    return write_out(circuit, _lacked_by_mps()) if method == MPS else circuit


@cache
def _names(method: str) -> frozenset[str]:
    """The names of the instructions that one of Aer's methods supports."""
    return frozenset(AerSimulator(method=method).configuration().basis_gates) | {"measure"}


def _lacked_by_mps() -> frozenset[str]:
    return frozenset(
        name for name in _names("statevector") - _names(MPS) if not name.startswith(("save", "set"))
    )


class _Shape:
    """The features of a bound circuit that decide the cost of simulating it.

    Attributes:
        width: The number of qubits that can affect a measurement.
        widest_error: The most qubits that one quantum error acts on, or 0 if there is none.
        noisy: Whether the circuit has, or may have, quantum errors.
        clifford: Whether the stabilizer method can run the circuit with its errors.
        suits_mps: Whether no error is attached to a gate that a matrix product state would need
            decomposed.
    """

    def __init__(
        self, circuit: QuantumCircuit, model: Any, noise_unknown: bool, ample_bytes: float
    ) -> None:
        """Survey the light cone of the circuit's measurements.

        Args:
            circuit: With its parameters bound. If it has control flow, every instruction counts.
            model: Aer's noise model, or None.
            noise_unknown: Whether there is noise that `model` does not show. It is taken to be of
                the slowest kind, Kraus errors.
            ample_bytes: There is no trial of the bond dimension if its bound needs no more memory
                than this.
        """
        self._ample = ample_bytes
        steps = []
        cone_qubits = set[int]()
        has_control_flow = circuit.has_control_flow_op()
        for step, qubits in reversed(list(walk(circuit))):
            if step.name == "measure" or has_control_flow or not cone_qubits.isdisjoint(qubits):
                steps.append((step, qubits))
                cone_qubits.update(() if step.name == "delay" else qubits)
        position_of = {qubit: index for index, qubit in enumerate(sorted(cone_qubits))}
        self._steps = [
            (s, [position_of[q] for q in qs if q in position_of]) for s, qs in reversed(steps)
        ]
        self.width = len(cone_qubits)
        names = {step.name for step, _ in steps}
        step_errors = (quantum_error_of(model, step.label or step.name, qs) for step, qs in steps)
        errors = {error.id: error for error in step_errors if error is not None}.values()
        channel_widths = [len(qubits) for step, qubits in steps if step.name == "quantum_channel"]
        self.widest_error = max([0, *channel_widths, *(error.num_qubits for error in errors)])
        self.noisy = noise_unknown or self.widest_error > 0
        # Whether some error is beyond the stabilizer method, as a general Kraus error is.
        self._kraus = noise_unknown or any(
            not _names("stabilizer").issuperset(part.count_ops())
            for error in errors
            for part in getattr(error, "circuits", ())
        )
        angles = [
            float(step.params[0]) for step, _ in steps if step.name == "rz" and not has_control_flow
        ]
        self.clifford = names <= _names("stabilizer") and _quarter_turns(angles) and not self._kraus
        self.suits_mps = _lacked_by_mps().isdisjoint(
            names.intersection(getattr(model, "noise_instructions", ()))
        )
        self._readings = sum(step.name == "measure" for step, _ in steps)
        reads_early = self._readings > len(final_measurements(circuit))
        self._dynamic = has_control_flow or "reset" in names or reads_early
        self._bond: float | None = None

    def workload(self, method: str, ask: str | None) -> Workload:
        """The predicted seconds of a parameter set and of a shot, under one of Aer's methods.

        `ask` is the method to name in the call, or None to leave that to Aer. Most methods must
        simulate a noisy or dynamic circuit anew for each shot. The constants are rough seconds for
        one gate and for one measurement.
        """
        gates = len(self._steps)
        width = self.width
        per_shot = self._dynamic or (self.noisy and method != "density_matrix")
        if method == "stabilizer":
            gate_seconds = 1e-6 + 2e-8 * width
            measure_seconds = 3e-8 * width
        elif method == MPS:
            gate_seconds = (6e-5 if self._kraus else 4e-6) + 2e-8 * self.bond() ** 3
            measure_seconds = 5e-6
        elif method == "extended_stabilizer":
            gate_seconds = 1e-5
            measure_seconds = 1e-2
        else:
            entries = 2.0 ** min(width * (2 if method == "density_matrix" else 1), 100)
            gates_are_fused = method == "statevector" and not self.noisy
            if gates_are_fused:
                entry_seconds = 1e-9
            elif self._kraus and per_shot:
                entry_seconds = 7e-9
            else:
                entry_seconds = 3e-9
            gate_seconds = 1e-6 + entries * entry_seconds
            measure_seconds = 2e-7
        setup_seconds = 2e-4 + 3e-6 * gates
        sampling_seconds = 1e-6 + self._readings * measure_seconds
        if per_shot:
            return Workload(
                ask,
                per_shot=True,
                set_seconds=setup_seconds,
                shot_seconds=sampling_seconds + gates * gate_seconds,
            )
        return Workload(
            ask,
            per_shot=False,
            set_seconds=setup_seconds + gates * gate_seconds,
            shot_seconds=sampling_seconds,
        )

    def mps_bytes(self) -> float:
        """The memory of a matrix product state: two complex matrices for each qubit."""
        return 32 * self.width * self.bond() ** 2

    def bond(self) -> float:
        """The largest bond dimension of the circuit's matrix product state, or a bound on it.

        At a cut of the line of qubits, log2 of the bond dimension is at most the entanglement that
        the gates across the cut can make, and at most the number of qubits on the smaller side.
        Where this bound is large, a noiseless trial may replace it. The result is cached.
        """
        if self._bond is None:
            bits_across = np.zeros(self.width + 1)
            for step, qubits in self._steps:
                if len(qubits) > 1 and not step.is_control_flow():
                    bits = 1 if step.name in _ONE_BIT_ACROSS else len(qubits)
                    bits_across[min(qubits) + 1 : max(qubits) + 1] += bits
            cuts = np.arange(self.width + 1)
            self._bond = 2.0 ** np.minimum(bits_across, np.minimum(cuts, cuts[::-1])).max()
            worth_a_trial = self._bond > _CHEAP_BOND and self.mps_bytes() > self._ample
            if worth_a_trial and (trial_bond := self._trial()) < _TRIAL_BOND:
                self._bond = trial_bond
        return self._bond

    def _trial(self) -> int:
        """Find the largest bond dimension by simulating the circuit's gates without noise.

        Ever longer beginnings of the circuit are simulated, until the whole is done or a bond
        reaches `_TRIAL_BOND`. A result of `_TRIAL_BOND` therefore means at least that much.
        """
        circuit = QuantumCircuit(self.width)
        for step, qubits in self._steps:
            if isinstance(step.operation, Gate) and not step.is_parameterized():
                circuit.append(step.operation, qubits, copy=False)
        steps = for_method(circuit, MPS).data
        simulator = AerSimulator(
            method=MPS, matrix_product_state_max_bond_dimension=_TRIAL_BOND, enable_truncation=False
        )
        largest_bond = 1
        length = len(steps) // 32 + 1
        while True:
            prefix = circuit.copy_empty_like()
            for step in steps[:length]:
                prefix.append(step, copy=False)
            prefix.save_matrix_product_state("state")
            _, bonds = simulator.run(prefix, shots=1).result().data()["state"]
            largest_bond = max(largest_bond, *map(len, bonds))
            if largest_bond >= _TRIAL_BOND or length >= len(steps):
                return largest_bond
            # Gates on full bonds are slow, so the trial creeps up on them.
            length = math.ceil(length * (4 if largest_bond <= 2 else 1.4))


def _quarter_turns(angles: Any) -> bool:
    """Whether every angle is a multiple of pi/2."""
    turns = np.asarray(angles) / (np.pi / 2)
    return bool(np.allclose(turns, np.rint(turns), rtol=0, atol=1e-13))


def _memory(simulator: Any) -> float:
    """The bytes that a simulation may use: the least of all the limits on this process."""
    return min(memory_limit(), (simulator.options.max_memory_mb or np.inf) * 2**20)
