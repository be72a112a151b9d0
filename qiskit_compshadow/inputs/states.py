"""The user's circuits, made ready for a device."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..common.arrays import Floats
from ..common.caching import memoized
from ..common.circuits import final_measurements, first_foreign, on_grid, walk
from ..exceptions import warn
from ..gate_noise.layers import CLIFFORD_ENTANGLERS, ENTANGLERS
from ..gate_noise.twirling import GateTwirl
from ..options import CompShadowOptions
from ..simulation.noise.identity import model_state
from .amplifying import amplify
from .angles import wrap_rzz
from .keeping import hide_noisy_gates, reveal_gates, with_stand_ins
from .transpiling import to_native, with_entanglers


@dataclass(frozen=True, eq=False)
class NativeStateCircuit:
    """A native circuit that prepares the user's state.

    Attributes:
        circuit: On physical qubits, with no final measurements.
        layout: Where each of the user's qubits ends up.
        active: The physical qubits that the circuit acts on.
        noise_factor: How much its noise has been amplified.
        twirl: That of its gates, if they are twirled.
    """

    circuit: QuantumCircuit
    layout: tuple[int, ...]
    active: frozenset[int]
    noise_factor: float = 1.0
    twirl: GateTwirl | None = None


class TwirlableGates(NamedTuple):
    """The gates on several qubits that a twirled circuit may keep, and may be transpiled into."""

    kept: tuple[str, ...]
    written: tuple[str, ...]

    @classmethod
    def of(cls, options: CompShadowOptions) -> Self | None:
        """An `rzz` is twirled only in part, and its noise cannot be learned."""
        if not options.twirling.enable_gates:
            return None
        kept = CLIFFORD_ENTANGLERS if options.scales_noise else ENTANGLERS
        return cls(kept, kept if options.twirling.group == "local_pauli" else CLIFFORD_ENTANGLERS)


@dataclass(frozen=True)
class _CircuitContents:
    """A cache key. Circuits are mutable, so they are recognised by what they hold."""

    level: int
    placed: bool
    outline: tuple[object, ...]
    circuit: QuantumCircuit = field(hash=False)
    hidden_gates: tuple[Gate, ...] = field(hash=False)


class StateTranspiler:
    """Turns circuits into states for one target, and remembers the latest ones."""

    def __init__(
        self, backend: BackendV2, target: Target, twirlable: TwirlableGates | None
    ) -> None:
        """Where gates are twirled, only those that are `twirlable` count as native."""
        self._backend, self._target, self._written = backend, target, target
        if twirlable is not None:
            self._target, self._written = (with_entanglers(target, names) for names in twirlable)
        self.twirled = memoized(_twirled, 64)
        self._transpiled = memoized(self._transpile, 32)
        self._observed = memoized(lambda key: set[int](), 32)
        self.amplified = memoized(
            self._amplify, 64, key=lambda model, *request: (model_state(model), *request)
        )

    def prepare(
        self, circuit: QuantumCircuit, observed: Collection[int], level: int, model: Any = None
    ) -> NativeStateCircuit:
        """Keep a native circuit on its qubits, and transpile any other at this level.

        The gates that the user's Aer noise `model` names are kept as they are.
        """
        if self._target.num_qubits and circuit.num_qubits > self._target.num_qubits:
            raise ValueError(
                f"The circuit has {circuit.num_qubits} qubits and the backend has "
                f"{self._target.num_qubits}. Use a larger backend; for Aer, choose "
                "method='stabilizer' or 'matrix_product_state'."
            )
        plain = _plain(circuit)
        if "delay" in plain.count_ops():
            for position, step in enumerate(plain.data):
                if step.name == "delay":
                    plain.data[position] = step.replace(on_grid(step.operation, self._target))
        if first_foreign(plain, self._target) is None:
            return _state(plain, range(plain.num_qubits))
        hidden = hide_noisy_gates(plain, model, self._target)
        labels = [gate.label for gate in hidden.gates]  # Equal gates may have different labels.
        outline = plain.num_qubits, len(plain.data), tuple(plain.parameters), *labels
        key = _CircuitContents(level, circuit.layout is not None, outline, *hidden)
        # All that was ever observed counts, so that a loop over observables settles on one layout.
        (seen := self._observed(key)).update(observed)
        return self._transpiled(key, None if key.placed else frozenset(seen))

    def within_bounds(
        self, state: NativeStateCircuit, values: Floats
    ) -> tuple[NativeStateCircuit, Floats]:
        """The same state and bindings, with every angle one that the device takes."""
        target = self._target
        bounded = "rzz" in target and "rx" in target and target.gate_has_angle_bounds("rzz")
        if not bounded or (wrapped := wrap_rzz(state.circuit, values)) is None:
            return state, values
        return NativeStateCircuit(wrapped[0], state.layout, state.active), wrapped[1]

    def _transpile(
        self, key: _CircuitContents, observed: frozenset[int] | None
    ) -> NativeStateCircuit:
        target = with_stand_ins(self._written, key.hidden_gates)
        native, layout = to_native(key.circuit, self._backend, target, key.level, observed)
        return _state(reveal_gates(native, key.hidden_gates), layout)

    def _amplify(
        self, model: Any, state: NativeStateCircuit, factor: float, amplifier: str
    ) -> tuple[dict[NativeStateCircuit, float], set[str]]:
        """The states of `amplify`, each with its share, and the steps whose noise is left."""
        twirl, shares = state.twirl, {}
        mixture, unamplified = amplify(
            state.circuit, factor, amplifier, self._target, model, twirl is not None
        )
        for circuit, reached, share in mixture:
            folded = twirl and GateTwirl(circuit, twirl.strategy, twirl.group)
            shares[replace(state, circuit=circuit, noise_factor=reached, twirl=folded)] = share
        return shares, unamplified


def _twirled(state: NativeStateCircuit, strategy: str, group: str) -> NativeStateCircuit:
    if state.circuit.has_control_flow_op():
        raise ValueError(
            "The gates of a circuit with control flow cannot be twirled, nor its noise amplified "
            "or cancelled. Use resilience_level=1, with twirling.enable_gates off."
        )
    return replace(state, twirl=GateTwirl(state.circuit, strategy, group))


def _state(circuit: QuantumCircuit, layout: Sequence[int]) -> NativeStateCircuit:
    active = {q for step, qubits in walk(circuit) if step.name != "delay" for q in qubits}
    return NativeStateCircuit(circuit, tuple(layout), frozenset(active))


def _plain(circuit: QuantumCircuit) -> QuantumCircuit:
    """Copy a circuit, without final measurements and with register names that cannot clash."""
    plain = QuantumCircuit(QuantumRegister(circuit.num_qubits, "q"))
    plain.add_bits(circuit.clbits)
    for index, register in enumerate(circuit.cregs):
        plain.add_register(ClassicalRegister(name=f"user{index}", bits=list(register)))
    plain.compose(circuit, inplace=True)
    # Qiskit's remove_final_measurements also drops measurements that a later condition reads.
    dropped = False
    while plain.num_clbits and (final := final_measurements(plain)):
        dropped = True
        for position in sorted(final, reverse=True):
            del plain.data[position]
    if dropped:
        warn(
            "The circuit's final measurements were dropped, since the estimator adds its own. "
            "Leave them out to avoid this warning."
        )
    if plain.num_clbits and not plain.num_vars and not any(step.clbits for step in plain.data):
        # Registers that are never written would only add to the size of every result.
        quantum = QuantumCircuit(*plain.qregs)
        for instruction in plain.data:
            quantum.append(instruction, copy=False)
        plain = quantum
    plain.global_phase = 0
    return plain
