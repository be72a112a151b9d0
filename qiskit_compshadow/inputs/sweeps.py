"""Splits pubs into observable sweeps: sets of terms to be measured at a set of bindings."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..common.grouping import grouped
from ..exceptions import warn
from ..option_groups import ZneOptions
from ..options import CompShadowOptions
from .observables import PauliString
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
        for sweep in _split(index, pub, *transpiler.within_bounds(state, values)):
            zne = options.resilience.zne
            sweeps += _amplified(sweep, transpiler, zne, model) if options.extrapolates else [sweep]
    return sweeps


def _amplified(
    sweep: ObservableSweep, transpiler: StateTranspiler, zne: ZneOptions, model: Any
) -> list[ObservableSweep]:
    """The sweep at each noise factor. Each of the pub's values then has a cell for each factor."""
    sweeps, unamplified = [], set[str]()
    for index, factor in enumerate(zne.factors):
        mixture, names = transpiler.amplified(model, sweep.state, factor, zne.amplifier)
        cells = sweep.cells * len(zne.factors) + index
        for state, share in mixture.items():
            sweeps.append(replace(sweep, state=state, cells=cells, share=share))
        unamplified |= names
    if len({folded.state.noise_factor for folded in sweeps}) < zne.least_factors:
        raise ValueError(
            f"Pub {sweep.pub} has too few layers of gates to reach {zne.least_factors} different "
            f"noise factors near {list(zne.factors)}. Give odd ones, such as 1, 3 and 5."
        )
    if unamplified:
        warn(
            f"The noise of {sorted(unamplified)} in pub {sweep.pub} cannot be amplified as that of "
            "the other gates is. It stays in the extrapolated values, and is not in their stds."
        )
    if zne.amplifier != "gate_folding" and any(factor % 2 != 1 for factor in zne.factors):
        warn(
            f"With {zne.amplifier!r}, a noise factor that is not odd gives some gates more noise "
            "than others, so values may be off by more than their stds. Use odd factors, or the "
            "amplifier 'gate_folding'."
        )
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
