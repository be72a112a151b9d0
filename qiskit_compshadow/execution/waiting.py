"""Waits that always obey their deadline and Ctrl-C.

A request to a service can hang, and so can another provider's job. Each such call is made in a
thread of its own, which the caller may stop waiting for, and may come back to.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Thread
from typing import Any, TypeVar

from ..common.progress import POLL_SECONDS

_Result = TypeVar("_Result")

_GRACE = 1.0
"""The seconds that calls get however short the timeout, so that a finished job can be read."""


def in_thread(call: Callable[[], _Result]) -> Future[_Result]:
    """Start `call` in a daemon thread, and return a future of its result or its error.

    Unlike a pool's thread, a daemon thread does not keep the process from ending.
    """
    future: Future[_Result] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    Thread(target=work, daemon=True).start()
    return future


def while_ticking(call: Callable[[], _Result], bar: Any) -> _Result:
    """Make a call that reports no progress, and keep the clock of a progress bar going."""
    if bar.disable:
        return call()
    future = in_thread(call)
    while not wait([future], POLL_SECONDS).done:
        bar.update(0)
    return future.result()


class Deadline:
    """The end of a timeout, which may be never."""

    def __init__(self, timeout: float | None) -> None:
        now = time.monotonic()
        self.timeout = timeout
        self._end = float("inf") if timeout is None else now + timeout
        self._end_of_calls = max(self._end, now + _GRACE)

    def wait_for(self, future: Future[_Result]) -> bool:
        """Wait for a call, and say whether it ended in time."""
        while not future.done() and (seconds_left := self._end_of_calls - time.monotonic()) > 0:
            wait([future], min(seconds_left, POLL_SECONDS))
        return future.done()

    def sleep(self, seconds: float) -> bool:
        """Pause for `seconds` or until the deadline. Return False if it had already passed."""
        if (seconds_left := self._end - time.monotonic()) > 0:
            time.sleep(min(seconds_left, seconds))
        return seconds_left > 0
