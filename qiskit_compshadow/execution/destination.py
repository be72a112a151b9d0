"""Chooses the runner for what the user gave the estimator."""

from copy import copy, deepcopy
from typing import Any

from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..common.device_facts import DeviceFacts, PreparationFacts
from ..common.optional import RUNTIME, is_instance, is_snapshot
from ..gate_noise.errors import GateErrors
from ..noise_models.aer_errors import simulator_of
from ..noise_models.fingerprints import users_noise_model
from ..simulation.aer_faults import runs_on_aer
from ..simulation.noise.coherence import has_coherent_errors
from ..simulation.noise.preparation_model import has_preparation_errors
from .aer_runner import AerRunner
from .backend import BackendRunner
from .ibm import IBMRunner
from .ibm_limits import is_simulator
from .runner import Runner
from .runtime_options import changed_options
from .sampler import SamplerRunner, backend_of


class Destination:
    """Where an estimator's circuits go: a backend, with any session, batch or sampler.

    Attributes:
        backend: Supplies the target.
        mode: The session or batch, if any.
    """

    def __init__(self, mode: Any, backend: BackendV2 | None, sampler: BaseSamplerV2 | None) -> None:
        if mode is not None and backend is not None:
            raise ValueError("mode and backend are two names for one argument; give only one.")
        if isinstance(sampler, type):
            raise TypeError(f"sampler is a class; add brackets: {sampler.__name__}().")
        if sampler is not None and not isinstance(sampler, BaseSamplerV2):
            raise TypeError(f"sampler is a {type(sampler).__name__}; give a BaseSamplerV2.")
        mode = backend if mode is None else mode
        if mode is None and sampler is not None:
            mode = backend_of(sampler)
        self._users_sampler = sampler
        self._default_sampler = None
        if mode is None or is_instance(mode, RUNTIME, "Session") or _is_at_ibm(mode):
            self._default_sampler = _runtime_sampler(mode)
        elif not isinstance(mode, BackendV2):
            raise TypeError(_bad_mode_message(mode))
        self.backend: BackendV2 = (
            mode if self._default_sampler is None else self._default_sampler.backend()
        )
        self.mode = None if self._default_sampler is None else self._default_sampler.mode
        self._snapshot_simulator: BackendV2 | None = None

    def runner(self, options: dict[str, Any], progress: bool = False) -> Runner:
        """The runner for these sampler options. With `progress`, a local one shows a bar."""
        if self._users_sampler is not None:
            if options:
                raise ValueError(
                    f"The options {sorted(options)} are for a sampler that the estimator makes. "
                    "Set them on the sampler that you passed instead."
                )
            return self._through(self._users_sampler, progress)
        on_aer = runs_on_aer(self.backend)
        # Our own way to Aer is far quicker than Runtime's, and can decouple but not twirl.
        rewritten = "twirling" in options or ("dynamical_decoupling" in options and not on_aer)
        if _is_at_ibm(self.backend) or rewritten:
            sampler = copy(self._default_sampler or _runtime_sampler(self.backend))
            sampler.options = deepcopy(options)
            return self._through(sampler, progress)
        if on_aer:
            return AerRunner(self.backend, options, progress, self._simulator())
        return BackendRunner(self.backend, options, progress)

    @property
    def is_at_ibm(self) -> bool:
        """Whether circuits go to IBM's hardware, by any way."""
        return _is_at_ibm(
            self.backend if self._users_sampler is None else backend_of(self._users_sampler)
        )

    def simulates(self, runner: Runner) -> bool:
        """Whether the runner's device is known to be a simulation on this machine."""
        return not runner.remote and is_simulator(self.backend)

    def noise_model(self) -> Any:
        """The user's own Aer noise model, if the circuits will meet one."""
        return users_noise_model(self._users_sampler or self.backend)

    def facts(self, options: dict[str, Any]) -> DeviceFacts:
        """What planning needs to know of the device, under these sampler options."""
        return DeviceFacts(
            self.backend.name, self.is_at_ibm, self._decouples(options), self.preparation_facts()
        )

    def _decouples(self, options: dict[str, Any]) -> bool:
        """Whether Runtime adds dynamical decoupling, under these sampler options or the user's."""
        in_effect = options if self._users_sampler is None else changed_options(self._users_sampler)
        return bool(in_effect.get("dynamical_decoupling", {}).get("enable"))

    def may_be_coherent(self) -> bool:
        """Whether gates may have errors that add up as rotations do. Only a model rules it out."""
        if (model := self.noise_model()) is not None:
            return has_coherent_errors(model)
        device = simulator_of(self._users_sampler or self.backend)
        if (coherent := getattr(getattr(device, "noise", None), "coherent", None)) is not None:
            return coherent
        return not (isinstance(device, StatevectorSampler) or is_simulator(device))

    def gate_errors(self, target: Target) -> GateErrors:
        """The gate errors that circuits are expected to meet on the device."""
        model = self.noise_model()
        device = simulator_of(self._users_sampler or self.backend)
        simulated = model is not None or is_simulator(self.backend)
        waits_decay = getattr(getattr(device, "noise", None), "schedules", not simulated)
        return GateErrors(target, model, waits_decay, model is not None or is_simulator(device))

    def preparation_facts(self) -> PreparationFacts:
        """What is known of the device's preparation errors."""
        device = self.backend if self._users_sampler is None else backend_of(self._users_sampler)
        # A device that can reset a qubit can also read it in mid-circuit, and IBM warns of the
        # mid-circuit measurements of those that cannot.
        measurable = "reset" in (device or self.backend).target
        if _is_at_ibm(device):
            return PreparationFacts(True, measurable, _reported_init_errors(device))
        if has_preparation_errors(self._users_sampler or self.backend):
            return PreparationFacts(True, measurable, {})
        if device is None or is_simulator(device):
            return PreparationFacts(False, measurable, {})
        # Another provider's backend is taken for a device if it reports errors.
        errs = any(getattr(entry, "error", None) for entry in device.target["measure"].values())
        return PreparationFacts(errs, measurable, {})

    def wide_enough(self, width: int) -> BackendV2:
        """The backend to plan for, given circuits of up to `width` qubits.

        Aer's target is as wide as a state vector has room for, though idle qubits cost it nothing
        and other methods reach further. So it gets a stand-in that has more of the same qubits.
        """
        backend = self.backend
        plain = is_instance(backend, "qiskit_aer", "AerSimulator") and not backend.coupling_map
        if not plain or width <= backend.configuration().n_qubits:
            return backend
        from qiskit_aer import AerSimulator

        narrow = backend.target
        wide = Target(num_qubits=width + 1)
        if any(entry is not None for name in narrow for entry in narrow[name].values()):
            return backend  # It describes particular qubits.
        for name in narrow:
            operation = narrow.operation_from_name(name)
            places = None if None in narrow[name] else dict.fromkeys(zip(range(width + 1)))
            wide.add_instruction(operation, places, name=name)
        return AerSimulator(target=wide, noise_model=backend.options.noise_model)

    def forget(self) -> None:
        """Drop what was derived from the backend's target, which has changed."""
        self._snapshot_simulator = None

    def _through(self, sampler: BaseSamplerV2, progress: bool) -> Runner:
        users_own = sampler is self._users_sampler
        if _is_at_ibm(backend_of(sampler)):
            return IBMRunner(sampler, self.backend, users_own=users_own)
        return SamplerRunner(sampler, self.backend, users_own, progress)

    def _simulator(self) -> BackendV2:
        """The backend, or for one of IBM's snapshots the simulator that stands in for it."""
        backend = self.backend
        if not is_snapshot(backend) or not backend.props_filename:
            return backend
        if self.noise_model() is not None:
            from qiskit_aer import AerSimulator

            # The snapshot's first `run` would put its own model in the place of the user's.
            return AerSimulator(**backend.options)
        if self._snapshot_simulator is None:
            from ..simulation.noise.snapshot_noise import snapshot_simulator

            self._snapshot_simulator = snapshot_simulator(backend)
        self._snapshot_simulator.set_options(**{**backend.options, "noise_model": None})
        return self._snapshot_simulator


def _is_at_ibm(backend: object) -> bool:
    return is_instance(backend, RUNTIME, "IBMBackend")


def _reported_init_errors(device: Any) -> dict[int, float]:
    qubits = getattr(device.properties(), "qubits", ())
    return {
        qubit: float(entry.value)
        for qubit, entries in enumerate(qubits)
        for entry in entries
        if entry.name == "init_error" and entry.value is not None and 0 <= entry.value < 0.5
    }


def _bad_mode_message(mode: object) -> str:
    """The error message for a `mode` that is no backend, session or batch."""
    wanted = "give a BackendV2, Session or Batch"
    if isinstance(mode, str):
        return (
            f"mode is the name {mode!r}; {wanted}. For one of IBM's devices, that is "
            f"QiskitRuntimeService().backend({mode!r})."
        )
    if isinstance(mode, type):
        return f"mode is the class {mode.__name__}; {wanted}. Add brackets: {mode.__name__}()."
    return f"mode is a {type(mode).__name__}; {wanted}."


def _runtime_sampler(mode: Any) -> Any:
    """Runtime's Sampler for `mode`. With None, it finds the Session or Batch that is open."""
    from qiskit_ibm_runtime import Sampler

    try:
        return Sampler(mode)
    except ValueError as error:
        if mode is not None:
            raise
        raise ValueError(
            "No backend was given and no Session or Batch is open. Pass one: "
            "CompShadowEstimator(backend)."
        ) from error
