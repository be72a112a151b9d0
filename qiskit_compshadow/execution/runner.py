"""Chooses the sampler that a run goes through."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from copy import copy, deepcopy
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPub as CoercedPub
from qiskit.providers import BackendV2

from ..noise.aer import noise_figures
from .local import local_sender
from .program import Block, SamplerPub
from .splitting import EXECUTIONS, SECONDS, Limits

Sender = Callable[[Sequence[SamplerPub]], Any]

_RUNTIME = "qiskit_ibm_runtime"
_CHANGES_CIRCUITS = ("dynamical_decoupling", "twirling")


def _is(value: object, module: str, name: str) -> bool:
    """`isinstance`, without the import: nothing is an instance of a class that is not loaded."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _backend_of(sampler: BaseSamplerV2) -> BackendV2 | None:
    backend = getattr(sampler, "backend", None)
    return backend() if callable(backend) else backend


class Runner:
    """Where an estimator's circuits go.

    Attributes:
        backend: Supplies the target.
        mode: The session or batch, if any.
        remote: Whether jobs go to IBM, where they can be found again by their ids.
    """

    def __init__(self, mode: Any, backend: BackendV2 | None, sampler: BaseSamplerV2 | None) -> None:
        if mode is not None and backend is not None:
            raise ValueError("mode and backend are two names for one argument; give only one.")
        if sampler is not None and not isinstance(sampler, BaseSamplerV2):
            raise TypeError(f"sampler is a {type(sampler).__name__}; give a BaseSamplerV2.")
        mode = backend if mode is None else mode
        if mode is None and sampler is not None:
            mode = _backend_of(sampler)
        self._given = sampler
        self._runtime = None
        if mode is None or _is(mode, _RUNTIME, "Session") or _is(mode, _RUNTIME, "IBMBackend"):
            self._runtime = _runtime_sampler(mode)
        elif not isinstance(mode, BackendV2):
            raise TypeError(f"mode is a {type(mode).__name__}; give a BackendV2, Session or Batch.")
        self.backend: BackendV2 = mode if self._runtime is None else self._runtime.backend()
        self.mode = None if self._runtime is None else self._runtime.mode
        self._host: Any = self.backend if sampler is None else _backend_of(sampler)
        self.remote = _is(self._host, _RUNTIME, "IBMBackend")
        self._twin: BackendV2 | None = None

    def sender(self, options: Mapping[str, Any], rng: np.random.Generator) -> Sender:
        """A function that submits sampler pubs as one job, with these sampler options."""
        if (sampler := self._sampler(options)) is None:
            return local_sender(self._simulator(), rng)
        own = self._given is None and not self.remote
        return lambda pubs: _reseeded(sampler, rng, own).run(pubs)

    def _sampler(self, options: Mapping[str, Any]) -> Any:
        if self._given is not None:
            if options:
                raise ValueError(
                    f"The options {sorted(options)} are for a sampler that the estimator makes. "
                    "Set them on the sampler that you passed instead."
                )
            return self._given
        if not self.remote and not any(name in options for name in _CHANGES_CIRCUITS):
            return None
        sampler = copy(self._runtime or _runtime_sampler(self.backend))
        sampler.options = deepcopy(dict(options))
        return sampler

    def _simulator(self) -> BackendV2:
        """The backend, or for one of IBM's snapshots a quicker one with the same noise."""
        backend = self.backend
        fakes = sys.modules.get(f"{_RUNTIME}.fake_provider.fake_backend")
        plain = fakes and getattr(backend.run, "__func__", None) is fakes.FakeBackendV2.run
        if not plain or backend.options.noise_model is not None or not backend.props_filename:
            return backend
        if self._twin is None:
            from ..noise.snapshots import snapshot_simulator

            self._twin = snapshot_simulator(backend)
        self._twin.set_options(method=backend.options.method)
        return self._twin

    def forget(self) -> None:
        """Drop what was derived from the backend's target, which has changed."""
        self._twin = None

    def limits(self, options: Mapping[str, Any]) -> Limits:
        """What one job may hold."""
        sampler = self._sampler(options)
        circuits = (self._host or self.backend).max_circuits or None
        if self.remote:
            settings = sampler.options
            delay = settings.execution.rep_delay or getattr(self._host, "default_rep_delay", 0.0)
            seconds = min(SECONDS, settings.max_execution_time or SECONDS)
            return Limits(EXECUTIONS, circuits, self._host.target, delay or 0.0, seconds)
        if _is(sampler, _RUNTIME, "Sampler"):
            # With a seed, Runtime's local mode gives all the pubs of a job the same stream.
            seeded = self._given is None or sampler.options.simulator.seed_simulator is not None
            circuits = 1 if seeded else circuits
        return Limits(EXECUTIONS, circuits)

    def check(self, blocks: Sequence[Block], options: Mapping[str, Any]) -> None:
        """Raise ValueError for what the service would refuse, or would run wrongly."""
        sampler = self._sampler(options)
        if not _is(sampler, _RUNTIME, "Sampler"):
            return
        from qiskit_ibm_runtime import IBMInputValueError
        from qiskit_ibm_runtime.utils import validate_isa_circuits, validate_rzz_pubs

        twirling = sampler.options.twirling
        if self._given is not None and twirling.enable_gates:
            raise ValueError(
                "The sampler twirls gates, which the error bars must allow for. Leave out "
                "sampler=, and set the estimator's option twirling.enable_gates instead."
            )
        circuits = [block.template.circuit for block in blocks]
        changed = sampler.options.dynamical_decoupling.enable or twirling.enable_gates
        if changed and any(circuit.has_control_flow_op() for circuit in circuits):
            raise ValueError(
                "Runtime cannot decouple or twirl the gates of a circuit with control flow. Turn "
                "off dynamical_decoupling.enable and twirling.enable_gates."
            )
        if self.remote:
            try:
                validate_isa_circuits(circuits, self._host.target)
                for block, circuit in zip(blocks, circuits, strict=True):
                    if "rzz" in circuit.count_ops():
                        values = block.parameters()[:: block.layout.instances]
                        validate_rzz_pubs([CoercedPub.coerce((circuit, values))])
            except IBMInputValueError as error:
                raise ValueError(f"{self._host.name} cannot run a circuit: {error}") from error

    def conditions(self, options: Mapping[str, Any]) -> list[Any]:
        """All but the target that a calibration depends on, in a form that JSON can hold."""
        if _is(self._given, _RUNTIME, "Sampler"):
            options = self._given.options.model_dump(exclude_defaults=True)  # type: ignore[union-attr]
        settings = [options.get(name) for name in (*_CHANGES_CIRCUITS, "execution")]
        other = None if self._given is None or self.remote else type(self._given).__name__
        return [self.backend.name, settings, other, noise_figures(self._host)]

    def fetch(self, job_id: str) -> Any:
        """Find a job that was sent earlier."""
        if not self.remote:
            raise ValueError(
                f"Job {job_id} is at IBM. Load it with an estimator for the backend that ran it."
            )
        return self._host.service.job(job_id)


def _runtime_sampler(mode: Any) -> Any:
    from qiskit_ibm_runtime import Sampler

    try:
        return Sampler(mode)
    except ValueError as error:
        if mode is not None:
            raise
        raise ValueError(
            "No backend was given and no Session or Batch is open. Pass one: "
            "CompShadowEstimator(backend)."
        ) from error


def _reseeded(sampler: Any, rng: np.random.Generator, always: bool) -> Any:
    """A copy of a seeded simulator with a new seed, as it would repeat its stream in each job."""
    seed, fresh = int(rng.integers(2**31)), copy(sampler)
    if isinstance(sampler, StatevectorSampler) and isinstance(sampler.seed, int | np.integer):
        fresh._seed = np.random.default_rng(seed)  # An integer would restart at every binding.
    elif _is(sampler, "qiskit_aer.primitives", "SamplerV2") and (
        sampler.seed is not None or "seed_simulator" in sampler.options.run_options
    ):
        fresh._seed = seed
    elif isinstance(sampler, BackendSamplerV2) and sampler.options.seed_simulator is not None:
        fresh._options = copy(sampler.options)
        fresh.options.seed_simulator = seed
    elif _is(sampler, _RUNTIME, "Sampler") and (
        always or sampler.options.simulator.seed_simulator is not None
    ):
        fresh.options = deepcopy(sampler.options)
        fresh.options.simulator.seed_simulator = seed
    else:
        return sampler
    return fresh
