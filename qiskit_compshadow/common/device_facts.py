"""What planning needs to know of a device, besides its target."""

from collections.abc import Mapping
from typing import NamedTuple


class PreparationFacts(NamedTuple):
    """What is known of a device's state-preparation errors, before any are measured.

    Attributes:
        may_be_wrong: Whether a qubit may start in |1>.
        measurable: Whether a qubit can be read several times, to show how often.
        reported: The chance of starting in |1>, for each qubit that the device gives one for.
    """

    may_be_wrong: bool
    measurable: bool
    reported: Mapping[int, float]


class DeviceFacts(NamedTuple):
    """Facts about the device of one run.

    Attributes:
        name: The backend's name, for messages.
        at_ibm: Whether the circuits go to IBM's hardware.
        decouples: Whether dynamical decoupling is added to the circuits.
        preparation: What is known of its state-preparation errors.
    """

    name: str
    at_ibm: bool
    decouples: bool
    preparation: PreparationFacts
