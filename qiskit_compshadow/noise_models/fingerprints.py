"""Which noise a simulator has, and what tells it from other noise.

A stored calibration is reused only under the noise that it was taken with. Saved files hold digests
of what these functions give, so their form must not change for noise that they already tell apart.

A fingerprint is plain data that is equal for equal noise. A snapshot is one of IBM's fake backends.
"""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from ..common.caching import memoized
from ..common.hashing import digest
from ..common.optional import RUNTIME, is_instance
from ..private_api.aer import relaxation_settings
from ..private_api.runtime import built_in_noise_model
from .aer_errors import (
    noise_model_of,
    noise_passes_of,
    quantum_errors,
    readout_errors,
    simulator_of,
)

_DECIMALS = 9
"""A channel is rounded to this, so that another machine's arithmetic gives the same digest."""


def users_noise_model(source: Any) -> Any:
    """The Aer noise model that the user has given a backend or a sampler, or None.

    One of IBM's fake backends builds a model for itself when it first runs. That model does not
    count as the user's, so the answer is the same before and after a run.
    """
    run_options = getattr(getattr(source, "options", None), "run_options", None) or {}
    if (model := run_options.get("noise_model")) is not None:
        return model
    simulator = simulator_of(source)
    model = noise_model_of(simulator)
    has_run = getattr(simulator, "sim", None) is not None
    return None if model is not None and has_run and _is_built_in(simulator, model) else model


def model_state(model: Any) -> Hashable:
    """A hashable value that changes whenever an error is added to `model`.

    It holds the ids of Aer's errors, so it can be compared only within one process.
    """
    channels = [(place, error.id) for place, error in quantum_errors(model).items()]
    readouts = [(q, error.probabilities.tobytes()) for q, error in readout_errors(model).items()]
    return *channels, *readouts


def _equals_built_in(snapshot: Any, model: Any) -> bool:
    """Whether a fake backend's noise `model` is just the one that it would build for itself."""

    def chances(model: Any) -> dict[Any, Any]:
        errors = [*quantum_errors(model).items(), *readout_errors(model).items()]
        return {place: np.asarray(error.probabilities).tolist() for place, error in errors}

    if not is_instance(snapshot, f"{RUNTIME}.fake_provider.fake_backend", "FakeBackendV2"):
        return False
    if not snapshot.props_filename:
        return False
    return chances(built_in_noise_model(snapshot)) == chances(model)


# Building the model again takes seconds for a large device.
_is_built_in = memoized(
    _equals_built_in, 4, lambda snapshot, model: (snapshot.name, model_state(model))
)


def noise_fingerprint(source: Any) -> list[Any]:
    """Plain data that tells the noise of one simulator or sampler from another's.

    It holds whichever of these `source` has: the label of a simulated device's settings, the name
    of another provider's noise model, the noisy instructions and readout errors of the user's Aer
    model, and the label of the preparation errors. The channels of an Aer model's quantum errors
    are left to `channel_fingerprint`.
    """
    simulator = simulator_of(source)
    fingerprint = [getattr(simulator, "noise_label", None)]
    name = getattr(getattr(simulator, "options", None), "noise_model", None)
    if isinstance(name, str):  # Other providers choose their noise by name.
        fingerprint.append(name)
    if (model := users_noise_model(source)) is not None:
        fingerprint.append(sorted(model.noise_instructions))
        errors = sorted(readout_errors(model).items())
        fingerprint += [[qubits, error.probabilities.tolist()] for qubits, error in errors]
    label = getattr(getattr(simulator, "noise", None), "preparation_label", None)
    return [*fingerprint, label] if isinstance(label, str) else fingerprint


def channel_fingerprint(model: Any, qubits: Collection[int]) -> list[Any]:
    """Plain data that identifies the quantum errors which an Aer model can give a tail.

    A tail is the one- and two-qubit gates just before a circuit's measurements, here on `qubits`.
    The list has the label, the qubits and a digest of each error that could act there, and then the
    settings of each of the model's noise passes.
    """
    used_qubits = set(qubits)
    fingerprint: list[Any] = [
        [label, place, _channel_digest(error)]
        for (label, place), error in sorted(quantum_errors(model).items())
        if used_qubits.issuperset(place) and error.num_qubits <= 2  # A tail has no wider gate.
    ]
    for noise_pass in noise_passes_of(model):
        # Nothing can be told of a pass that is not Aer's relaxation, so it matches only itself.
        is_relaxation = is_instance(noise_pass, "qiskit_aer.noise", "RelaxationNoisePass")
        fingerprint.append(
            np.array(relaxation_settings(noise_pass)).tolist() if is_relaxation else id(noise_pass)
        )
    return fingerprint


def _digest_channel(error: Any) -> str:
    channel = error.to_quantumchannel().data.round(_DECIMALS) + 0.0  # The sum turns -0 into 0.
    return digest([channel.real.tolist(), channel.imag.tolist()])


_channel_digest = memoized(_digest_channel, 2**14, lambda error: error.id)
