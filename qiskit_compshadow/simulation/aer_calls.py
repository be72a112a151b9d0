"""Makes one call to Aer, in this process or in one of its own.

Aer holds Python's interpreter lock while it simulates, and cannot be stopped. So a call here must
be short, while a long one goes to a worker process that can be killed.

No library's worker will do. That of multiprocessing runs the user's script again. That of loky
cannot start inside a pool, holds up an exit after Ctrl-C, and outlives a parent that is killed.

A piece (`PubPiece`) is one circuit with some of its parameter sets, and the shots for each.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from threading import Thread
from typing import IO, Any

from ..common.arrays import Bytes
from ..common.circuits import by_parameter
from ..common.pieces import PubPiece, whole_pubs
from ..common.progress import POLL_SECONDS
from ..noise_models.aer_errors import counted_shots, run_settings
from .aer_faults import leading_pub, mixes_methods

_IMPORTABLE = ("qiskit", "qiskit_aer", "qiskit_ibm_runtime", "qiskit_compshadow")


def call_aer(
    simulator: Any, pieces: Sequence[PubPiece], method: str | None, seed: int
) -> list[Bytes]:
    """Run pieces that all want the same shots, in one call to Aer.

    Args:
        simulator: A backend that runs on Aer.
        pieces: The circuits and their parameter sets.
        method: The simulation method to ask for, or None to leave the simulator's own setting.
        seed: The seed of the simulation.

    Returns:
        For each piece, the packed bits of its last register, of shape (parameter sets, shots,
        bytes).

    Raises:
        RuntimeError: If the simulation fails.
    """
    if method is None and mixes_methods(simulator, pieces):
        # A dummy circuit goes first, to avoid a fault of Aer's. Its bits are dropped.
        all_pieces = [*whole_pubs([leading_pub(pieces[0].shots)]), *pieces]
        return _call(simulator, all_pieces, method, seed)[1:]
    return _call(simulator, pieces, method, seed)


def _call(simulator: Any, pieces: Sequence[PubPiece], method: str | None, seed: int) -> list[Bytes]:
    """Run `pieces`, which all want the same shots, in one call to Aer. Return each one's bits."""
    circuits = [piece.circuit for piece in pieces]
    binds = [by_parameter(piece.circuit, piece.values) for piece in pieces]
    settings = run_settings(simulator, circuits)
    settings.update(shots=pieces[0].shots, seed_simulator=seed)
    if method is not None:
        settings["method"] = method
    fills_all_cores = sum(len(piece.sets) for piece in pieces) >= (os.cpu_count() or 1)
    if fills_all_cores and getattr(simulator.options, "max_parallel_experiments", 0) is None:
        # By default threads share each parameter set, and on a busy machine they mostly wait.
        settings["max_parallel_experiments"] = 0
    result = simulator.run(circuits, parameter_binds=binds, **settings).result()
    if not result.success:
        causes = [part.status for part in result.results if not part.success] or [result.status]
        raise RuntimeError(f"The simulation failed: {causes[0]}")
    experiments = iter(result.results)
    return [_bits(piece, [next(experiments) for _ in piece.sets]) for piece in pieces]


def _bits(piece: PubPiece, experiments: Sequence[Any]) -> Bytes:
    """The packed bits of the piece's last register, of shape (parameter sets, shots, bytes)."""
    # Counts are quicker than memory, and the order of a parameter set's shots does not matter.
    width = len(piece.circuit.cregs[-1])
    shots = counted_shots(experiments, width, piece.circuit.num_clbits - width)
    return shots.reshape(len(experiments), piece.shots, -1)


def can_move(simulator: Any) -> bool:
    """Whether another process can be trusted to rebuild this simulator."""
    parts = simulator, getattr(simulator, "noise", simulator)
    is_importable = all(type(part).__module__.partition(".")[0] in _IMPORTABLE for part in parts)
    return is_importable and "run" not in vars(simulator) and simulator.options.executor is None


class WorkerProcess:
    """A process that holds a copy of a simulator. It ends when its input does."""

    def __init__(self, simulator: Any, pause: Callable[[], None]) -> None:
        """Start the process. The simulator is sent with the first call.

        `pause` is called again and again while a reply is awaited, and may raise to stop the wait.
        """
        self._pause = pause
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # Ctrl-C is for the user's process, which then stops this one.
        )
        self._unsent = [simulator]

    def call(self, pieces: Sequence[PubPiece], method: str | None, seed: int) -> list[Bytes]:
        """Run `call_aer` in the worker process, and return its bits or raise its exception.

        Raises:
            RuntimeError: If the process ends before it has replied.
        """
        requests: Any = self._process.stdin
        replies: Any = self._process.stdout
        try:
            for message in (*self._unsent, (pieces, method, seed)):
                _send(message, requests)
            self._unsent = []
            # A thread blocks until the reply begins, which leaves this one free to call `pause`.
            listener = Thread(target=replies.peek, daemon=True)
            listener.start()
            while listener.is_alive():
                listener.join(POLL_SECONDS)
                self._pause()
            reply = pickle.load(replies)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            raise RuntimeError(
                f"The simulator's process ended with code {self._process.wait()}, as it does when "
                "memory runs out."
            ) from error
        if isinstance(reply, Exception):
            raise reply
        return reply

    def kill(self) -> None:
        """End the process at once."""
        self._process.kill()

    def close(self) -> None:
        """End the process, and release its pipes."""
        self.kill()
        with suppress(OSError), self._process:
            pass


def serve() -> None:
    """Run the worker process: read a pickled simulator from stdin, and then answer calls.

    Each request has the other arguments of `call_aer`. Each reply is the pickled bits, or the
    exception that was raised. The loop ends when a pipe is closed.
    """
    # Keep the real stdout for replies, and send anything that is printed to stderr.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    with suppress(EOFError, BrokenPipeError):
        simulator = pickle.load(sys.stdin.buffer)
        while True:
            request = pickle.load(sys.stdin.buffer)
            try:
                reply: object = call_aer(simulator, *request)
            except Exception as error:
                reply = error
            _send(reply, replies)


def _send(message: Any, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()
