"""Runs circuits on any backend that is neither IBM's nor Aer.

One job may be made of several calls to `backend.run`. A call holds pieces: a `PubPiece` is some
shots of some of a pub's parameter sets, with a row of values for each.
"""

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
        """Raise ValueError if a simulator is given a delay whose length only a device resolves."""
        if self._simulates:
            check_delays(swept.circuit for swept in circuits)

    def _interrupt(self) -> None:
        with suppress(Exception):  # Providers refuse in many ways, or have no such method.
            self._sent.cancel()

    def _sample(
        self, pubs: Sequence[SamplerPubTuple], rng: np.random.Generator, advance: Advance
    ) -> list[Bytes]:
        """Run the pubs in as many calls as the backend's circuit limit and the memory require.

        Args:
            pubs: Each is a circuit, its parameter sets, and the shots for each.
            rng: Seeds a simulator, and shuffles the shots.
            advance: Is told of finished shots, and raises if the job has been cancelled.

        Returns:
            Each pub's packed bits, of shape (parameter sets, shots, bytes).
        """
        pieces = whole_pubs(pubs)
        if self._simulates:  # Many providers' simulators are Aer underneath.
            pieces = [part for piece in pieces for part in cap_shots(piece, INDEPENDENT_SHOTS)]
        least_share = 1 / (self._backend.max_circuits or np.inf)
        calls = fill_calls((piece, max(least_share, piece.memory_share)) for piece in pieces)
        piece_bits = (pair for call in calls for pair in self._call(call, rng, advance))
        return join_bits(pubs, piece_bits)

    def _call(
        self, pieces: list[PubPiece], rng: np.random.Generator, advance: Advance
    ) -> Iterator[tuple[PubPiece, Bytes]]:
        """Bind every row of `pieces`, and run the circuits in one call to the backend.

        Where Aer might switch its simulation method within the call, which would spoil its noise, a
        dummy circuit goes first and its counts are skipped.

        Args:
            pieces: They all have the same number of shots.
            rng: Seeds a simulator, and shuffles the shots.
            advance: Is told of finished shots, and raises CancelledError if the job has been
                cancelled. `advance(0)` only checks for that.

        Yields:
            Each piece, with its packed bits of shape (rows, shots, bytes).
        """
        circuits = [p.circuit.assign_parameters(values) for p in pieces for values in p.values]
        leading_circuits = [leading_pub(1)[0]] if mixes_methods(self._backend, pieces) else []
        options = {**self._run_options, "shots": pieces[0].shots}
        if self._simulates:
            options["seed_simulator"] = int(rng.integers(2**31))
        advance(0)
        self._sent = self._backend.run([*leading_circuits, *circuits], **options)
        try:
            advance(0)
        except CancelledError:  # The job was cancelled while the call was being sent.
            self._interrupt()
            raise
        result = self._sent.result()
        counts = map(
            result.get_counts, range(len(leading_circuits), len(leading_circuits) + len(circuits))
        )
        for piece in pieces:
            yield piece, np.array([_bits(piece, next(counts), rng) for _ in piece.sets])
        advance(len(circuits) * pieces[0].shots)


def _bits(piece: PubPiece, counts: Mapping[str, int], rng: np.random.Generator) -> Bytes:
    """Expand one circuit's counts into shuffled shots of its last classical register.

    Returns:
        Packed bits of shape (`piece.shots`, bytes). If the counts add up to a little less, some
        shots are repeated, and if to more, some are dropped.

    Raises:
        RuntimeError: If the counts hold under 95% of the shots.
    """
    width = len(piece.circuit.cregs[-1])
    # The last register holds the highest bits of a key, so the others are shifted out.
    other_bits = piece.circuit.num_clbits - width
    outcomes = [int(key.replace(" ", ""), 2) >> other_bits for key in counts]
    bits = np.repeat(pack_numbers(outcomes, width), list(counts.values()), axis=0)
    if len(bits) < 0.95 * piece.shots:
        raise RuntimeError(f"the backend gave {len(bits)} shots of a circuit, not {piece.shots}")
    # Some providers round their counts from probabilities, and so miss the total by a few.
    return bits[np.resize(rng.permutation(len(bits)), piece.shots)]
