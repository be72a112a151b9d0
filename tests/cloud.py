"""An in-process stand-in for IBM's service, behind Runtime's real client and serialisation."""

import json
from unittest.mock import MagicMock

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0.models import QuantumProgramResultModel
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeEncoder, RuntimeJobV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from qiskit_compshadow.inputs.states import first_foreign
from qiskit_compshadow.noise.snapshots import snapshot_simulator
from tests.helpers import fake

CONVERTER = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]


class Cloud:
    """Plays the REST API. `fates` scripts the coming jobs: a status, or an error to raise."""

    def __init__(self, name="ManilaV2"):
        self.fake, self.simulator = fake(name), snapshot_simulator(fake(name))
        self.jobs, self.fates, self.sessions = {}, [], []
        self.unreachable = set()

    def backend(self):
        """A new client, as another process would have."""
        service = MagicMock(spec=QiskitRuntimeService, is_local=False)
        service.channel = "ibm_quantum_platform"
        service._api_clients, service._get_api_client.return_value = {"crn": self}, self
        service._run = lambda **kwargs: QiskitRuntimeService._run(service, **kwargs)
        backend = IBMBackend(self.fake.configuration(), service, self, instance="crn")
        backend._properties, backend.status = self.fake.properties(), self.fake.status
        service.backend.return_value = backend
        service.job = lambda job_id: RuntimeJobV2(backend, self, job_id, "executor", service)
        return backend

    def program_run(self, params, backend_name, **request):
        fate = self.fates.pop(0) if self.fates else "Completed"
        if isinstance(fate, BaseException):
            raise fate
        model = CONVERTER.model.model_validate_json(json.dumps(params, cls=RuntimeEncoder))
        program, _ = CONVERTER.decoder(model)
        for item in program.items:
            assert first_foreign(item.circuit, self.fake.target) is None
            if hasattr(item, "samplex"):
                item.samplex.finalize()
        job_id = f"job{len(self.jobs)}"
        self.jobs[job_id] = {"status": fate, "program": program, "model": model, **request}
        return {"id": job_id, "backend": backend_name}

    def job_get(self, job_id, **_):
        return {"state": {"status": self.jobs[job_id]["status"], "reason": "scripted"}}

    def job_cancel(self, job_id):
        if self.jobs[job_id]["status"] not in ("Queued", "Running"):
            raise RequestsApiError("too late", 409)
        self.jobs[job_id]["status"] = "Cancelled"

    def job_results(self, job_id):
        job = self.jobs[job_id]
        if job_id in self.unreachable:
            raise RequestsApiError("connection lost")
        if job["status"] != "Completed":
            return ""
        if "result" not in job:
            job["result"] = self._execute(job, 1 + list(self.jobs).index(job_id))
        return job["result"]

    def _execute(self, job, number):
        program, data = job["program"], []
        items = program.items
        for index, item in enumerate(items):
            program.items = [item]  # One at a time, for each to get a seed of its own.
            options = SimulatorOptions(seed_simulator=(number * 40 + index) * 2_000_000 % 2**31)
            [result] = run_quantum_program(self.simulator, program, options)
            arrays = {k: CompressedTensorModel.from_numpy(np.asarray(v)) for k, v in result.items()}
            data.append({"results": arrays, "metadata": {}})
        program.items = items
        sent = job["model"].quantum_program
        return QuantumProgramResultModel(
            data=data,
            metadata={"chunk_timing": []},
            passthrough_data=sent.passthrough_data,
            semantic_role=sent.semantic_role,
        ).model_dump_json()

    def create_session(self, backend, instance, max_time, mode, **_):
        self.sessions.append(mode)
        return {"id": f"session{len(self.sessions)}"}

    def close_session(self, session_id):
        pass

    def executions(self, job_id):
        program = self.jobs[job_id]["program"]
        return program.shots * sum(item.size() for item in program.items)
