"""An AerSimulator for a `DeviceNoise`, which builds only the noise that each call needs."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import IGate, UnitaryGate
from qiskit.providers import JobV1
from qiskit.result import Result
from qiskit_aer import AerSimulator
from qiskit_aer.backends.backendconfiguration import AerBackendConfiguration
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError

from ...common.arrays import Floats, pack_numbers, unpack_bits
from ...common.caching import memoized
from ...common.circuits import final_measurements, walk
from ...noise_models.aer_errors import counted_shots
from .model import IDEAL, Crosstalk, DeviceNoise, PlacedInstruction
from .readout_model import Channel, misread

_DENSE_QUBITS = 7
"""Up to here a density matrix is quicker than a trajectory for each shot."""

_WIDE_QUBITS = 13
"""From here a matrix product state is quicker than a state vector, for shallow circuits."""


class _CheckedError(QuantumError):
    """An error that is known to do something. Aer's test of that takes longer than a short run."""

    def ideal(self) -> bool:
        return False


_checked = memoized(
    lambda error: None if error.ideal() else _CheckedError(error), 2**14, lambda error: error.id
)


class _Noise(NoiseModel):
    """A noise model that takes each error once, by name and qubits."""

    def __init__(self, basis_gates: Iterable[str]) -> None:
        super().__init__([*basis_gates, "id", "unitary"])
        self.seen: set[tuple[str, tuple[int, ...]]] = set()

    def is_new(self, name: str, qubits: tuple[int, ...]) -> bool:
        """Whether this name and these qubits come up for the first time. They are then noted."""
        new = (name, qubits) not in self.seen
        self.seen.add((name, qubits))
        return new

    def add(self, error: QuantumError, name: str, qubits: tuple[int, ...]) -> None:
        if (checked := _checked(error)) is not None:
            self.add_quantum_error(checked, name, qubits, warnings=False)


def add_noise(
    circuits: Sequence[QuantumCircuit], noise: DeviceNoise, values: Sequence[Floats] = ()
) -> tuple[list[QuantumCircuit], NoiseModel]:
    """Build an Aer noise model for just these circuits, and mark where its extra errors act.

    Aer attaches errors to instructions by label. So each wait, bit flip and crosstalk error becomes
    a labelled identity gate, whose error is in the model. Correlated readout errors are not in the
    model, and must be applied to the sampled bits.

    Args:
        circuits: Circuits on the device's qubits. They are not changed.
        noise: The device's noise.
        values: Each circuit's parameter sets. Resets remember the last shot only if this is given.

    Returns:
        The circuits with those identity gates in place of delays and barriers, and the model.
    """
    model = _Noise(noise.target.operation_names)
    marked_circuits = []
    # A qubit has one readout error in the model, so all the circuits must treat it alike.
    disturbed_qubits = frozenset().union(*map(noise.disturbed_qubits, circuits))
    readout = noise.readout_beside(disturbed_qubits)
    for index, circuit in enumerate(circuits):
        marked_circuits.append(circuit.copy_empty_like())
        circuit_noise = noise.after_own_shots(circuit, values[index]) if values else noise
        for event in circuit_noise.timeline(circuit, disturbed_qubits):
            if isinstance(event, PlacedInstruction):
                marked_circuits[-1]._append(event.instruction)
            elif (error := noise.error_of(event)) is not None:
                details = [error.id] if isinstance(event, Crosstalk) else event[1:]
                label = " ".join(map(str, (type(event).__name__, *details)))
                size = error.num_qubits
                marker = IGate(label=label) if size == 1 else UnitaryGate(np.eye(2**size), label)
                marked_circuits[-1].append(marker, event.qubits, copy=False)
                if model.is_new(label, event.qubits):
                    model.add(error, label, event.qubits)
        # Then the errors of the circuit's own gates and measurements.
        for instruction, qubits in walk(circuit):
            name = instruction.name
            if instruction.label == IDEAL or not model.is_new(name, qubits):
                continue
            if name == "measure":
                matrix = readout.alone(qubits[0])
                if matrix is not None and not np.array_equal(matrix, np.eye(2)):
                    model.add_readout_error(ReadoutError(matrix.T), qubits)
            elif name != "delay" and (error := noise.gate_error(name, qubits)) is not None:
                model.add(error, name, qubits)
    return marked_circuits, model


class NoisySimulator(AerSimulator):
    """A backend with the target and the noise of a device.

    Attributes:
        noise: The device's errors.
    """

    def __init__(self, name: str, noise: DeviceNoise, **options: Any) -> None:
        """Make a backend called `name` on `noise.target`. `options` are those of `AerSimulator`."""
        target = noise.target
        configuration = AerBackendConfiguration(
            backend_name=name,
            backend_version="1",
            n_qubits=target.num_qubits,
            basis_gates=list(target.operation_names),
            gates=[],
            max_shots=10**7,
            coupling_map=list(target.build_coupling_map() or ()) or None,
            description=f"A noisy simulation of {name}",
        )
        super().__init__(configuration=configuration, target=target, **options)
        self.name = name
        self.noise = noise

    def set_option(self, key: str, value: Any) -> None:
        """Set one option, and keep the backend's name, which Aer would change with the method."""
        name = self.name
        super().set_option(key, value)
        self.name = name

    def run(self, circuits: Any, parameter_binds: Any = None, **options: Any) -> JobV1:
        """Simulate native circuits with the device's noise.

        The arguments are those of `AerSimulator.run`. The job's result includes the correlated
        readout errors, which Aer cannot apply itself.

        Raises:
            ValueError: If a `noise_model` is given or set, since the device has its own.
        """
        if options.get("noise_model", self.options.noise_model) is not None:
            raise ValueError(
                f"{self.name} has noise of its own. For another model, use "
                "AerSimulator(noise_model=...)."
            )
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        binds = parameter_binds or [{}] * len(circuits)
        values = list(map(_parameter_sets, circuits, binds)) if self.noise.reset_memory else []
        marked_circuits, model = add_noise(circuits, self.noise, values)
        options["noise_model"] = None if model.is_ideal() else model
        if options.get("method", self.options.method) == "automatic":
            options["method"] = quickest_method(marked_circuits, model)
        job = super().run(marked_circuits, parameter_binds, **options)
        # The number of parameter sets of each circuit, which is 1 if it has no parameters.
        sizes = [len(next(iter(bind.values()), [0])) for bind in binds]
        return _MisreadJob(self, job, [self.shared_readout(circuit) for circuit in circuits], sizes)

    def may_leave_method_open(self, circuits: Sequence[QuantumCircuit]) -> bool:
        """Whether `run` may let Aer choose a method for each of these circuits, with noise."""
        return max(circuit.num_qubits for circuit in circuits) > _DENSE_QUBITS

    def shared_readout(self, circuit: QuantumCircuit) -> tuple[dict[int, int], list[Channel]]:
        """The classical bit of each finally measured qubit, and their correlated readout errors."""
        readout = self.noise.readout
        if not readout.crosstalk and not readout.joint:
            return {}, []
        clbits = dict(final_measurements(circuit).values())
        return clbits, readout.shared(clbits)


def _parameter_sets(circuit: QuantumCircuit, binds: Mapping[Any, Any]) -> Floats:
    columns = [binds[parameter] for parameter in circuit.parameters]
    return np.column_stack(columns) if columns else np.empty((1, 0))


def quickest_method(circuits: Sequence[QuantumCircuit], model: NoiseModel) -> str:
    """The method that a `NoisySimulator` asks Aer for, when its own is "automatic".

    Wide circuits get a matrix product state, and narrow ones with gate noise a density matrix. The
    rest, and any that save or set a state, are left to Aer as "automatic".
    """
    if any(name.startswith(("save_", "set_")) for c in circuits for name in c.count_ops()):
        return "automatic"
    width = max(len({q for _, qubits in walk(c) for q in qubits}) for c in circuits)
    if width >= _WIDE_QUBITS:
        return "matrix_product_state"
    has_gate_noise = not {"measure"}.issuperset(model.noise_instructions)
    return "density_matrix" if width <= _DENSE_QUBITS and has_gate_noise else "automatic"


class _MisreadJob(JobV1):
    """An Aer job whose outcomes then pass through the correlated part of the readout."""

    def __init__(
        self,
        backend: NoisySimulator,
        job: JobV1,
        readouts: list[tuple[dict[int, int], list[Channel]]],
        sizes: list[int],
    ) -> None:
        """Wrap Aer's `job`.

        Args:
            backend: The simulator that made the job.
            job: The job, which has one experiment for each parameter set of each circuit.
            readouts: For each circuit, the classical bit of each measured qubit, and the correlated
                readout errors on those qubits.
            sizes: The number of parameter sets of each circuit.
        """
        super().__init__(backend, job.job_id())
        self._job = job
        self._readouts = readouts
        self._sizes = sizes
        self._result: Result | None = None

    def submit(self) -> None:
        raise RuntimeError("The job has already been submitted.")

    def status(self) -> Any:
        return self._job.status()

    def cancel(self) -> bool:
        return self._job.cancel()

    def result(self, timeout: float | None = None) -> Result:
        """Aer's result, with the correlated readout errors applied to it once."""
        if self._result is None:
            result = self._job.result(timeout)
            experiments = iter(result.results if result.success else ())
            for (clbits, channels), size in zip(self._readouts, self._sizes, strict=True):
                circuit_experiments = list(islice(experiments, size))
                if channels and circuit_experiments:
                    _misread(circuit_experiments, clbits, channels)
            self._result = result
        return self._result


def _misread(experiments: list[Any], clbits: dict[int, int], channels: list[Channel]) -> None:
    """Apply correlated readout errors to the counts and memory of Aer's results, in place.

    Args:
        experiments: The results of one circuit, one for each parameter set, with equal shots. The
            first one's seed also seeds the errors.
        clbits: The classical bit that each qubit is measured into.
        channels: The errors, as transition matrices on qubits.
    """
    first = experiments[0]
    has_memory = bool(getattr(first.data, "memory", None))
    width = first.header["memory_slots"]
    if has_memory:
        packed = pack_numbers([int(key, 16) for e in experiments for key in e.data.memory], width)
    else:
        packed = counted_shots(experiments, width)
    bits = np.ascontiguousarray(unpack_bits(packed, width).T)
    misread(bits, clbits, channels, np.random.default_rng(first.seed_simulator))
    # Back to Aer's hexadecimal keys. Each shot's bytes are viewed as one item, so that only the
    # distinct outcomes need formatting.
    packed = np.ascontiguousarray(np.packbits(bits.T, axis=1, bitorder="little"))
    distinct_outcomes, inverse = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True
    )
    hex_keys = np.array(
        [hex(int.from_bytes(row.tobytes(), "little")) for row in distinct_outcomes], object
    )
    by_experiment = np.split(hex_keys[inverse], len(experiments))
    for experiment, shots in zip(experiments, by_experiment, strict=True):
        experiment.data.counts = dict(Counter(shots.tolist()))
        if has_memory:
            experiment.data.memory = shots.tolist()
