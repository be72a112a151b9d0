"""Runs circuits on any backend that is neither IBM's nor Aer."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from ..common.arrays import Bytes, pack_numbers
from ..common.pieces import PubPiece, SamplerPubTuple, cap_shots, fill_calls, join_bits, whole_pubs
from ..common.progress import Advance
from ..simulation.aer_faults import INDEPENDENT_SHOTS, check_delays, leading_pub, mixes_methods
from .background import BackgroundRunner
from .runner import SweptCircuit


class BackendRunner(BackgroundRunner):
    """Another provider's device or simulator. It asks only for counts, which all of them give."""

    def __init__(
        self,
        backend: BackendV2,
        options: dict[str, Any],
        progress: bool = False,
        run_options: Mapping[str, Any] | None = None,
    ) -> None:
        """`run_options` go to each `backend.run`."""
        super().__init__(backend, options, progress)
        self._run_options = dict(run_options or {})
        self._simulates = hasattr(backend.options, "seed_simulator")
        self._sent: Any = None

    def check(self, circuits: Sequence[SweptCircuit]) -> None:
        """A device takes any native circuit, and a simulator any whose delays have lengths."""
        if self._simulates:
            check_delays(swept.circuit for swept in circuits)

    def _interrupt(self) -> None:
        with suppress(Exception):  # Providers refuse in many ways, or have no such method.
            self._sent.cancel()

    def _sample(
        self, pubs: Sequence[SamplerPubTuple], rng: np.random.Generator, advance: Advance
    ) -> list[Bytes]:
        """Run the pubs in as many calls as the backend needs, and return each pub's bits."""
        pieces = whole_pubs(pubs)
        if self._simulates:  # Many providers' simulators are Aer underneath.
            pieces = [part for piece in pieces for part in cap_shots(piece, INDEPENDENT_SHOTS)]
        least_share = 1 / (self._backend.max_circuits or np.inf)
        calls = fill_calls((piece, max(least_share, piece.memory_share)) for piece in pieces)
        sampled = (pair for call in calls for pair in self._call(call, rng, advance))
        return join_bits(pubs, sampled)

    def _call(
        self, pieces: list[PubPiece], rng: np.random.Generator, advance: Advance
    ) -> Iterator[tuple[PubPiece, Bytes]]:
        """Bind and run `pieces`, which all want the same shots, in one call. Yield their bits."""
        circuits = [p.circuit.assign_parameters(values) for p in pieces for values in p.values]
        leading = [leading_pub(1)[0]] if mixes_methods(self._backend, pieces) else []
        options = {**self._run_options, "shots": pieces[0].shots}
        if self._simulates:
            options["seed_simulator"] = int(rng.integers(2**31))
        advance(0)
        self._sent = self._backend.run([*leading, *circuits], **options)
        try:
            advance(0)
        except CancelledError:  # It came while the call was being sent.
            self._interrupt()
            raise
        result = self._sent.result()
        counts = map(result.get_counts, range(len(leading), len(leading) + len(circuits)))
        for piece in pieces:
            yield piece, np.array([_bits(piece, next(counts), rng) for _ in piece.sets])
        advance(len(circuits) * pieces[0].shots)


def _bits(piece: PubPiece, counts: Mapping[str, int], rng: np.random.Generator) -> Bytes:
    """The shots of the last register, which holds the highest bits."""
    width = len(piece.circuit.cregs[-1])
    keys = [int(key.replace(" ", ""), 2) >> piece.circuit.num_clbits - width for key in counts]
    bits = np.repeat(pack_numbers(keys, width), list(counts.values()), axis=0)
    if len(bits) < 0.95 * piece.shots:
        raise RuntimeError(f"the backend gave {len(bits)} shots of a circuit, not {piece.shots}")
    # Some providers round their counts from probabilities, and so miss the total by a few.
    return bits[np.resize(rng.permutation(len(bits)), piece.shots)]
