"""Splits pubs into observable sweeps: sets of terms to be measured at a set of bindings."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..common.arrays import Bytes, Floats
from ..common.grouping import grouped
from ..gate_noise.decay import Decay
from ..gate_noise.paulis import LETTERS
from ..gate_noise.scaling import NoiseScaling
from ..options import CompShadowOptions
from .observables import BASES, PauliString
from .pubs import ParsedPub
from .states import NativeStateCircuit, StateTranspiler


@dataclass(frozen=True, eq=False)
class ObservableSweep:
    """Some observables of one pub, each wanted at every one of some bindings.

    Attributes:
        pub: The index of the pub.
        state: Its circuit.
        values: Shape (bindings, parameters), in the order of `state.circuit.parameters`.
        terms: Each Pauli term once, on physical qubits.
        labels: The terms as the user wrote them.
        weights: Shape (observables, terms).
        cells: Shape (bindings, observables): flat indices into the pub's results.
        precision: The pub's.
        share: Its weight in those cells. The circuits that reach one noise factor share theirs.
        effort: The factor on its shots that gate mitigation needs, for the same precision.
        leverage: For each observable, the factor by which that multiplies its std in the result.
        capped: Whether `max_overhead` keeps `effort` from what the precision needs.
        decay: That of its observables, if gate noise is mitigated.
        scaling: How its noise is scaled, under PEA and PEC.
    """

    pub: int
    state: NativeStateCircuit
    values: NDArray[np.float64]
    terms: tuple[PauliString, ...]
    labels: tuple[PauliString, ...]
    weights: csr_array
    cells: NDArray[np.intp]
    precision: float | None
    share: float = 1.0
    effort: float = 1.0
    leverage: Floats | float = 1.0
    capped: bool = False
    decay: Decay | None = None
    scaling: NoiseScaling | None = None

    @cached_property
    def letters(self) -> Bytes:
        """The terms as `gate_noise` takes them, with a row for each of the state's qubits."""
        letters = np.zeros((self.state.circuit.num_qubits, len(self.terms)), dtype=np.uint8)
        for column, (qubits, bases) in enumerate(self.terms):
            letters[qubits, column] = [LETTERS.index(BASES[basis]) for basis in bases]
        return letters

    def names(self, terms: NDArray[np.intp]) -> tuple[str, ...]:
        """These terms as the user wrote them, such as "X0 Z2"."""
        return tuple(map(self._names.__getitem__, terms.tolist()))

    @cached_property
    def _names(self) -> list[str]:
        return list(map(str, self.labels))


def make_sweeps(
    pubs: Sequence[ParsedPub],
    transpiler: StateTranspiler,
    options: CompShadowOptions,
    model: Any = None,
) -> list[ObservableSweep]:
    """List what must be measured, under the user's Aer noise `model` if there is one.

    Multiples of the identity need nothing.
    """
    observed: defaultdict[int, set[int]] = defaultdict(set)
    wanted = {}
    for index, pub in enumerate(pubs):
        terms = [term for observable in pub.observables for term in observable.terms]
        if terms and pub.binding_index.size:
            observed[id(pub.circuit)].update(*(term.qubits for term in terms))
            wanted[index] = pub
    circuits = {id(pub.circuit): pub.circuit for pub in wanted.values()}
    states = {
        key: transpiler.prepare(circuit, observed[key], options.optimization_level, model)
        for key, circuit in circuits.items()
    }
    sweeps: list[ObservableSweep] = []
    for index, pub in wanted.items():
        state = states[id(pub.circuit)]
        column = {parameter.name: i for i, parameter in enumerate(pub.circuit.parameters)}
        values = pub.values[:, [column[parameter.name] for parameter in state.circuit.parameters]]
        sweeps += _split(index, pub, *transpiler.within_bounds(state, values))
    return sweeps


def _split(
    index: int, pub: ParsedPub, state: NativeStateCircuit, values: NDArray[np.float64]
) -> Iterator[ObservableSweep]:
    # After broadcasting, every binding meets equally many observables, but not the same ones.
    cells = np.argsort(pub.binding_index, axis=None, kind="stable").reshape(len(pub.values), -1)
    met = pub.observable_index.ravel()[cells]
    alike = grouped(range(len(met)), lambda binding: met[binding].tobytes())
    unmoved = state.layout == tuple(range(len(state.layout)))
    for bindings in alike.values():
        observables = [pub.observables[i].terms for i in met[bindings[0]]]
        place: dict[PauliString, int] = {}
        columns = [place.setdefault(term, len(place)) for terms in observables for term in terms]
        if not place:
            continue
        entries = [weight for terms in observables for weight in terms.values()]
        starts = np.cumsum([0, *map(len, observables)])
        weights = csr_array((entries, columns, starts), shape=(len(observables), len(place)))
        labels = tuple(place)
        terms = labels if unmoved else tuple(term.moved(state.layout) for term in labels)
        yield ObservableSweep(
            index, state, values[bindings], terms, labels, weights, cells[bindings], pub.precision
        )
