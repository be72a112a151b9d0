"""Settings that read blocks of neighbours in entangled bases.

The terms' qubits are laid along a line, and any few in a row may form a block. Terms can share a
setting if the line can be cut into blocks on each of which they all commute. A setting takes the
most urgent terms for as long as some way to cut it is left, and then the finest of those cuts.

Two Pauli strings commute on a block if they have different letters, neither of them I, on an even
number of its qubits. One Clifford circuit then turns all that commute into strings of Z, whose
parities are read together. `compression/blocks.py` finds that circuit.

A term of Z alone is read only if it avoids the blocks. Those are the heavy terms of a molecule, and
only there is the calibration exact.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from ...common.arrays import Floats, Indices, pack_bits
from ...compression.blocks import WIDEST_BLOCK, BlockBasis, cheapest_basis
from ...compression.forest import Forest
from ...compression.tail import Tail, TailGate
from ..device import Device
from .settings import Z_BASIS, MeasurementSetting, TermBasisTable, term_sets

_LEAST_URGENCY = 0.02
"""The least share of all that a setting has so far. A lesser term would not repay the noise of a
new block."""

_TERMS_PER_QUBIT = 3
"""Once a setting has taken so many, further terms are nearly all products of those."""

_LEAST_CROWDING = 0.15
"""How often a term that acts on a qubit must act on the next too. A block helps only terms that
meet on two of its qubits. Random sums gained nothing up to 0.19, and molecules have over 0.35."""

_Span = tuple[int, int]
"""The start and the stop of a block, along the line."""


class _Reading(NamedTuple):
    """What one block does to each of the table's terms.

    Attributes:
        qubits: Physical.
        basis: In which they are read.
        codes: Each term's code on them.
        neg_log_fidelities: For each code, but for the wait until the last block is done.
        of_gates: The part of those that is the CNOTs'.
        duration: Of the gates.
    """

    qubits: list[int]
    basis: BlockBasis
    codes: Indices
    neg_log_fidelities: Floats
    of_gates: Floats
    duration: float


def _paths(device: Device, qubits: Sequence[int]) -> Iterator[list[int]]:
    """Cover the qubits with lines of neighbours, each from as near an end as it can start."""
    if device.all_to_all:
        yield list(qubits)
        return
    left = set(qubits)

    def onward(qubit: int) -> list[int]:
        return [other for other in device.neighbours.get(qubit, ()) if other in left]

    while left:
        path = []
        choices = sorted(left)
        while choices:
            path.append(min(choices, key=lambda qubit: len(onward(qubit))))
            left.remove(path[-1])
            choices = onward(path[-1])
        yield path


class BlockLine:
    """The qubits of some terms, along a line of a device.

    Attributes:
        table: The terms.
        letters: The letters of the table, with their columns along the line.
        spans: Every possible block, in the order of their stops.
    """

    def __init__(self, table: TermBasisTable, device: Device) -> None:
        self.table = table
        self._device = device
        self._qubits: list[int] = []
        self.spans: list[_Span] = []
        for path in _paths(device, table.qubits):
            first = len(self._qubits)
            self._qubits += path
            for stop in range(first + 1, len(self._qubits) + 1):
                self.spans += [(s, stop) for s in range(max(first, stop - WIDEST_BLOCK), stop)]
        self.letters = table.letters[:, np.searchsorted(table.qubits, self._qubits)]
        self._direct = Forest.direct(table.qubits)
        self._codes = cache(self._codes_on)
        self._reading = cache(self._read)
        self._readings = cache(self._read_in)

    def is_crowded(self) -> bool:
        """Whether terms act on neighbours often enough for blocks to be worth a search."""
        acts = self.letters > 0
        on_neighbours = acts[:, :-1] & acts[:, 1:]
        return bool(on_neighbours.sum() >= _LEAST_CROWDING * acts.sum())

    def finest_cut(self, terms: list[int]) -> dict[_Span, _Reading] | None:
        """The smallest blocks on each of which `terms` commute, or None if there are none."""
        cut = {}
        reached = 0
        for span in self.spans:
            if span[0] == reached:
                wanted = frozenset(self._codes(span)[terms].tolist())
                if (reading := self._reading(span, wanted)) is not None:
                    cut[span] = reading
                    reached = span[1]
        return cut if reached == len(self._qubits) else None

    def setting(self, terms: list[int]) -> MeasurementSetting | None:
        """The one that reads `terms` on those blocks, and so perhaps others."""
        if (cut := self.finest_cut(terms)) is None:
            return None
        readings = list(cut.values())
        bases = {q: b for r in readings for q, b in zip(r.qubits, r.basis.bases, strict=True)}
        gates = [
            TailGate(name, tuple(reading.qubits[place] for place in places))
            for reading in readings
            for name, places in reading.basis.gates
        ]
        if not gates:
            return self.table.setting(self._direct, bases)
        tail = Tail(gates, self.table.qubits)
        duration = max(r.duration for r in readings)
        is_read = np.logical_and.reduce([r.basis.masks[r.codes] >= 0 for r in readings])
        in_blocks = self.table.letters[:, np.isin(self.table.qubits, tail.blocks)].any(axis=1)
        read = np.flatnonzero(is_read & ~(self.table.is_diagonal & in_blocks))
        bits = np.zeros((len(read), len(self._qubits)), dtype=np.uint8)
        signs = np.ones(len(read))
        neg_log_fidelities = np.zeros(len(read))
        of_gates = np.zeros(len(read))
        for reading in readings:
            codes = reading.codes[read]
            places = np.searchsorted(tail.roots, reading.qubits)
            bits[:, places] = reading.basis.masks[codes, None] >> np.arange(len(places)) & 1
            signs *= reading.basis.signs[codes]
            neg_log_fidelities += reading.neg_log_fidelities[codes]
            of_gates += reading.of_gates[codes]
        neg_log_fidelities += duration * bits @ np.take(self._device.decay, tail.roots)
        every_basis = tuple(bases[qubit] for qubit in tail.qubits)
        masks = pack_bits(bits)
        return MeasurementSetting(
            tail, every_basis, read, masks, neg_log_fidelities, signs, of_gates
        )

    def _codes_on(self, span: _Span) -> Indices:
        return self.letters[:, slice(*span)] @ 4 ** np.arange(span[1] - span[0])

    def _read(self, span: _Span, wanted: frozenset[int]) -> _Reading | None:
        basis = cheapest_basis(span[1] - span[0], wanted)
        return None if basis is None else self._readings(span, basis)

    def _read_in(self, span: _Span, basis: BlockBasis) -> _Reading:
        """The signal that each Pauli on one block loses if read in `basis`, and the time taken.

        A Pauli is a code with two bits for each qubit. It meets some of the CNOTs, the readout of
        the bits in its mask, and two pulses on each qubit that it acts on.
        """
        device = self._device
        qubits = self._qubits[slice(*span)]
        places = np.arange(len(qubits))
        pairs = [[qubits[place] for place in g.qubits] for g in basis.gates if g.name == "cx"]
        links = [device.link(*pair) for pair in pairs]
        of_gates = np.array([link.neg_log_fidelity for link in links]) @ basis.meets
        acts = np.arange(len(basis.masks))[:, None] >> 2 * places & 3 > 0
        measured = basis.masks[:, None] >> places & 1
        neg_log_fidelities = of_gates + measured @ np.take(device.readout, qubits)
        neg_log_fidelities += 2 * acts @ np.take(device.working_pulse, qubits)
        duration = sum(link.duration for link in links)
        return _Reading(qubits, basis, self._codes(span), neg_log_fidelities, of_gates, duration)


class BlockFiller:
    """Completes settings greedily. Sets of terms are bits of integers, the most urgent lowest."""

    def __init__(self, line: BlockLine, urgency: Floats) -> None:
        self._line = line
        self._urgency = urgency
        self._order = np.argsort(-urgency, kind="stable")[: np.count_nonzero(urgency)]
        having = term_sets(line.letters[self._order])
        self._all = (1 << len(self._order)) - 1
        # By column and letter, the terms that anticommute with it there.
        self._against = [[column[0] ^ terms for terms in column] for column in having]
        off_axis = 0
        for column in self._against:
            off_axis |= column[Z_BASIS]
        # By span, the terms that may be read on it: a block takes none of Z alone.
        self._fitting = dict.fromkeys(line.spans, self._all)
        for start, stop in line.spans:
            for acting, *_ in having[start:stop] if stop - start > 1 else ():
                self._fitting[start, stop] &= off_axis | ~acting

    def fill(self, term: int) -> MeasurementSetting:
        """A setting that starts from `term`."""
        line = self._line
        taken = list[int]()
        total = 0.0
        is_cut = False
        fitting = self._fitting
        left = self._all
        bit = 1 << int(np.flatnonzero(self._order == term)[0])
        while bit and len(taken) < _TERMS_PER_QUBIT * len(self._against):
            term = int(self._order[bit.bit_length() - 1])
            if not is_cut and self._urgency[term] < _LEAST_URGENCY * total:
                fitting = {span: fitting[span] for span in line.finest_cut(taken) or ()}
                is_cut = True
            else:
                fitting = self._after(fitting, term, bit)
                taken.append(term)
                total = total + self._urgency[term]
                left = left ^ bit
            left &= self._fitting_some_cut(fitting)
            bit = left & -left
        return cast(MeasurementSetting, line.setting(taken))

    def _after(self, fitting: dict[_Span, int], term: int, bit: int) -> dict[_Span, int]:
        """The spans that `term` leaves possible, each with the terms that still commute on it."""
        before = [0]  # The terms that anticommute with it on the columns before each.
        for against, letter in zip(self._against, self._line.letters[term].tolist(), strict=True):
            before.append(before[-1] ^ against[letter])
        return {
            (start, stop): terms ^ (terms & (before[start] ^ before[stop]))  # Quicker than `& ~`.
            for (start, stop), terms in fitting.items()
            if terms & bit
        }

    def _fitting_some_cut(self, fitting: dict[_Span, int]) -> int:
        reach = [self._all] + [0] * len(self._against)
        for (start, stop), terms in fitting.items():
            reach[stop] |= reach[start] & terms
        return reach[-1]
