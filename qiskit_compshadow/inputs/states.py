"""The user's circuits, made ready for a device."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..common.arrays import Floats
from ..common.caching import memoized
from ..common.circuits import first_foreign, walk
from ..common.targets import dead_gates, with_composed_cx
from ..gate_noise.given_models import Gates, cut_as_given
from ..gate_noise.layers import CLIFFORD_ENTANGLERS, ENTANGLERS
from ..gate_noise.twirling import GateTwirl
from ..options import CompShadowOptions
from ..simulation.noise.identity import model_state
from .amplifying import Amplification, amplify
from .angles import wrap_rzz
from .cleaning import plain_copy, without_leading_resets
from .keeping import hide_noisy_gates, reveal_gates, with_stand_ins
from .transpiling import cancellation_warnings, to_native, with_entanglers


@dataclass(frozen=True, eq=False)
class NativeStateCircuit:
    """A native circuit that prepares the user's state.

    Attributes:
        circuit: On physical qubits, with no final measurements.
        layout: Where each of the user's qubits ends up.
        active: The physical qubits that the circuit acts on.
        noise_factor: How much its noise has been amplified.
        twirl: That of its gates, if they are twirled.
        warnings: What the user should know of how it was made from their circuit.
        as_given: The user's circuit, if that was native and has been rewritten to be twirled.
    """

    circuit: QuantumCircuit
    layout: tuple[int, ...]
    active: frozenset[int]
    noise_factor: float = 1.0
    twirl: GateTwirl | None = None
    warnings: tuple[str, ...] = ()
    as_given: QuantumCircuit | None = None


class TwirlableGates(NamedTuple):
    """What a twirled circuit may hold.

    Attributes:
        kept: The gates on several qubits that it may keep.
        written: Those that it may be transpiled into.
        only_gates: Whether it may hold nothing but gates, as under PEA and PEC.
    """

    kept: tuple[str, ...]
    written: tuple[str, ...]
    only_gates: bool

    @classmethod
    def of(cls, options: CompShadowOptions) -> Self | None:
        """An `rzz` is twirled only in part, and its noise cannot be learned."""
        if not options.twirling.enable_gates:
            return None
        kept = CLIFFORD_ENTANGLERS if options.scales_noise else ENTANGLERS
        written = kept if options.twirling.group == "local_pauli" else CLIFFORD_ENTANGLERS
        return cls(kept, written, options.scales_noise)


class TwirlSettings(NamedTuple):
    """How to twirl one circuit.

    Attributes:
        strategy: Runtime's.
        group: Runtime's.
        spectators: See `twirled_qubits`.
        reversed_czs: The qubits of each CZ that is to run in the other direction.
        given_layers: The gates of each layer of the user's noise model, if they gave one.
    """

    strategy: str
    group: str
    spectators: frozenset[int] = frozenset()
    reversed_czs: frozenset[tuple[int, ...]] = frozenset()
    given_layers: tuple[Gates, ...] = ()


@dataclass(frozen=True)
class _CircuitContents:
    """A cache key. Circuits are mutable, so they are recognised by what they hold."""

    level: int
    placed: bool
    warnings: tuple[str, ...]
    outline: tuple[object, ...]
    circuit: QuantumCircuit = field(hash=False)
    hidden_gates: tuple[Instruction, ...] = field(hash=False)
    as_given: QuantumCircuit | None = field(compare=False)


class StateTranspiler:
    """Turns circuits into states for one target, and remembers the latest ones."""

    def __init__(
        self, backend: BackendV2, target: Target, twirlable: TwirlableGates | None
    ) -> None:
        """Where gates are twirled, only those that are `twirlable` count as native."""
        self._backend, self._whole_target = backend, target
        self._target = self._written = target
        self._only_gates = twirlable is not None and twirlable.only_gates
        if twirlable is not None:
            self._target = with_entanglers(target, twirlable.kept)
            self._written = with_entanglers(target, twirlable.written)
        if self._only_gates and not any(name in target for name in CLIFFORD_ENTANGLERS):
            # The twirl's template is translated, and the noise of all that makes a CX is learned.
            self._target = self._written = with_composed_cx(target)
        self.dead_gates = dead_gates(target) | dead_gates(self._target)
        self.twirled = memoized(self._twirl, 64)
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
        plain, warnings = plain_copy(circuit, self._whole_target)
        if self._only_gates or "initialize" not in self._target:
            plain = without_leading_resets(plain, keep_plain_resets="reset" in self._target)
        if first_foreign(plain, self._target) is None:
            return _state(plain, range(plain.num_qubits), warnings)
        # A native circuit whose gates cannot be twirled is rewritten where it lies.
        is_native = first_foreign(plain, self._whole_target) is None
        hidden, lost_errors = hide_noisy_gates(plain, model, self._target)
        labels = [gate.label for gate in hidden.gates]  # Equal gates may have different labels.
        outline = plain.num_qubits, len(plain.data), tuple(plain.parameters), *labels
        placed = is_native or circuit.layout is not None
        key = _CircuitContents(
            level, placed, (*warnings, *lost_errors), outline, *hidden, plain if is_native else None
        )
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
        return replace(state, circuit=wrapped[0], as_given=None), wrapped[1]

    def _transpile(
        self, key: _CircuitContents, observed: frozenset[int] | None
    ) -> NativeStateCircuit:
        target = with_stand_ins(self._written, key.hidden_gates)
        native, layout = to_native(key.circuit, self._backend, target, key.level, observed)
        warnings = (*key.warnings, *cancellation_warnings(key.circuit, key.level))
        state = _state(reveal_gates(native, key.hidden_gates), layout, warnings)
        return replace(state, as_given=key.as_given)

    def _twirl(self, state: NativeStateCircuit, settings: TwirlSettings) -> NativeStateCircuit:
        if state.circuit.has_control_flow_op():
            raise ValueError(
                "The gates of a circuit with control flow cannot be twirled, nor its noise "
                "amplified or cancelled. Use resilience_level=1, and leave out zne_mitigation, "
                "pec_mitigation and twirling.enable_gates."
            )
        circuit = _with_czs_reversed(state.circuit, settings.reversed_czs)
        if settings.given_layers:
            circuit = cut_as_given(circuit, settings.given_layers, self._target)
        twirl = GateTwirl(circuit, settings.strategy, settings.group, settings.spectators)
        return replace(state, circuit=circuit, twirl=twirl)

    def _amplify(
        self, model: Any, state: NativeStateCircuit, factor: float, amplifier: str
    ) -> tuple[dict[NativeStateCircuit, float], Amplification]:
        """The states of `amplify`, each with its share, and all else that it gave."""
        twirl, shares = state.twirl, {}
        amplification = amplify(
            state.circuit, factor, amplifier, self._target, model, twirl is not None
        )
        for circuit, reached, share in amplification.mixture:
            folded = twirl and GateTwirl(circuit, twirl.strategy, twirl.group)
            shares[replace(state, circuit=circuit, noise_factor=reached, twirl=folded)] = share
        return shares, amplification


def _with_czs_reversed(
    circuit: QuantumCircuit, pairs: Collection[tuple[int, ...]]
) -> QuantumCircuit:
    if not pairs:
        return circuit
    changed = circuit.copy_empty_like()
    for step in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        reverse = step.name == "cz" and qubits in pairs
        changed.append(step.replace(qubits=step.qubits[::-1]) if reverse else step, copy=False)
    return changed


def _state(
    circuit: QuantumCircuit, layout: Sequence[int], warnings: tuple[str, ...]
) -> NativeStateCircuit:
    active = {q for step, qubits in walk(circuit) if step.name != "delay" for q in qubits}
    return NativeStateCircuit(circuit, tuple(layout), frozenset(active), warnings=warnings)
