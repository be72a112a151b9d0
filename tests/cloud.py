"""An in-process stand-in for IBM's service, behind Runtime's real client and serialisation.

It keeps the rules that IBM documents, with numbers of its own: the limits on a job as it arrives
and on how often one may, the formula for usage, cancellation at the time limit, one read of a
private result, no dry run in a Session, and no mid-circuit measurement on a device without reset.
"""

import json
import time
from collections import Counter, defaultdict
from copy import deepcopy
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0.models import QuantumProgramResultModel
from qiskit.circuit import ClassicalRegister, ParameterExpression
from qiskit.providers import QiskitBackendNotFoundError
from qiskit.utils import apply_prefix
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeEncoder, RuntimeJobV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from qiskit_compshadow.common.circuits import first_foreign
from qiskit_compshadow.noise.snapshots import snapshot_simulator
from tests.helpers import fake

CONVERTER = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17, "barrier": 0}
LOST_REPLY = "lost reply"
"""The fate of a job that is accepted and run, though the client never learns its id."""


def broadcasts(circuit):
    """The share of a job's room that the circuit takes: 1/2400 for one bit, and 1/300 for 60."""
    share, current = 0, []
    for step in circuit.data:
        if step.name == "measure":
            current = [bits for bits in current if step.clbits[0] not in bits]
        elif step.name == "if_else":
            tested = step.operation.condition[0]
            bits = list(tested) if isinstance(tested, ClassicalRegister) else [tested]
            share += (bits not in current) * np.interp(len(bits), [1, 60], [1 / 2400, 1 / 300])
            current.append(bits)
    return share - 1e-12


def reads_twice(circuit):
    read = [step.qubits for step in circuit.data if step.name == "measure"]
    return len(set(read)) < len(read)


class Cloud:
    """Plays the REST API.

    Attributes:
        fates: Scripts the coming jobs: a status, `LOST_REPLY`, or an error to raise.
        faults: For each method, the errors that its coming calls raise.
        unreachable: The jobs whose results cannot be fetched.
        deleted: The jobs that it denies having.
        queue_seconds: How long after its arrival a job is said to have started.
        slowdown: The real time of a shot over that of the formula.
        rate_limit: The most jobs that it takes within so many seconds.
        units_per_second: If it is set, usage is given in resource units alone.
    """

    _instance = "crn"

    def __init__(self, name="ManilaV2", **noise):
        self.fake, self.simulator = fake(name), snapshot_simulator(fake(name), **noise)
        self.rate_limit, self.arrivals, self.units_per_second = (np.inf, 60), [], None
        self.jobs, self.fates, self.sessions, self.closed = {}, [], [], set()
        self.faults, self.unreachable, self.deleted = defaultdict(list), set(), set()
        self.most_executions, self.most_instructions = 10_000_000, 26_800_000
        self.queue_seconds, self.slowdown, self.dry_runs = 0.0, 1.0, True
        self.properties = self._snapshot(self.fake.props_filename)

    def backend(self, calibration_id=None):
        """A new client, as another process would have."""
        service = MagicMock(spec=QiskitRuntimeService, is_local=False)
        service.channel, service._active_api_client = "ibm_quantum_platform", self
        service._api_clients, service._get_api_client.return_value = {"crn": self}, self
        for name in ("_run", "job", "jobs"):
            setattr(service, name, partial(getattr(QiskitRuntimeService, name), service))
        backend, mock = (
            IBMBackend(self.fake.configuration(), service, self, "crn", calibration_id)
            for _ in range(2)
        )
        backend.status = mock.status = self.fake.status
        mock.name = backend.name.replace("fake", "mock")

        def named(name):
            if name == mock.name and not self.dry_runs:
                raise QiskitBackendNotFoundError("No backend matches the criteria.")
            return mock if name == mock.name else backend

        service.backend = named
        service._decode_job = lambda raw: RuntimeJobV2(
            backend, self, raw["id"], raw["program"], service
        )
        return backend

    def report_init_errors(self, chance):
        """As a live device does, and no snapshot."""
        for entries in self.properties["qubits"]:
            entries.append({**entries[0], "name": "init_error", "unit": "", "value": chance})

    def _snapshot(self, name):
        return json.loads((Path(self.fake.dirname) / name).read_text(encoding="utf-8"))

    def _reach(self, method, job_id=None):
        if self.faults[method]:
            raise self.faults[method].pop(0)
        if job_id in self.deleted:
            raise RequestsApiError("not found", 404)
        return self.jobs.get(job_id)

    def backend_configuration(self, name, **_):
        self._reach("backend_configuration")
        return self._snapshot(self.fake.conf_filename) | {"backend_name": name}

    def backend_properties(self, name, **_):
        return deepcopy(self.properties)

    def program_run(self, params, backend_name, program_id, **request):
        if request["session_id"] in self.closed:
            raise RequestsApiError("Session has been closed", 400)
        if "mock" in backend_name and request["session_id"] in self._dedicated():
            raise RequestsApiError("Sessions are not allowed on mock devices", 400)
        most, seconds = self.rate_limit
        if sum(time.monotonic() - arrival < seconds for arrival in self.arrivals) >= most:
            raise RequestsApiError("Too many requests", 429)
        self.arrivals.append(time.monotonic())
        fate = self.fates.pop(0) if self.fates else "Completed"
        if isinstance(fate, BaseException):
            raise fate
        payload = json.dumps(params, cls=RuntimeEncoder)
        job_id = f"job{len(self.jobs)}"
        job = self.jobs[job_id] = {
            "status": "Completed" if fate == LOST_REPLY else fate,
            "start": time.time() + self.queue_seconds,
            "program_id": program_id,
            "backend": backend_name,
            "bytes": len(payload),
            "usage": 0.0,
            **request,
        }
        if program_id == "executor":
            job["model"] = CONVERTER.model.model_validate_json(payload)
            job["program"], options = CONVERTER.decoder(job["model"])
            self._judge(job, options.execution.rep_delay)
        if fate == LOST_REPLY:
            raise RequestsApiError("connection reset")
        return {"id": job_id, "backend": backend_name}

    def _dedicated(self):
        return [f"session{n}" for n, mode in enumerate(self.sessions, 1) if mode == "dedicated"]

    def _judge(self, job, rep_delay):
        program, target = job["program"], self.fake.target
        rep_delay = self.fake.default_rep_delay if rep_delay is None else rep_delay
        reset = target["reset"][0,].duration if "reset" in target else 0
        instructions, seconds = Counter(), 0.0
        for item in program.items:
            assert first_foreign(item.circuit, target) is None
            if hasattr(item, "samplex"):
                item.samplex.finalize()
            counts, length = self._measure(item)
            instructions.update({q: item.size() * (50 + count) for q, count in counts.items()})
            seconds += item.size() * program.shots * (rep_delay + length + reset)
        job["instructions"], job["usage"] = max(instructions.values()), 2 + seconds * self.slowdown
        cap = job["max_execution_time"] or 3 * 3600
        least, most = self.fake.rep_delay_range
        refusals = {
            "Too many executions": self._executions(program) > self.most_executions,
            "Too many instructions": job["instructions"] > self.most_instructions,
            "Too many broadcasts": sum(i.size() * broadcasts(i.circuit) for i in program.items) > 1,
            "No mid-circuit measurement": "reset" not in target
            and any(reads_twice(item.circuit) for item in program.items),
            "rep_delay is out of range": not least <= rep_delay <= most,
        }
        if reason := next((reason for reason, broken in refusals.items() if broken), None):
            job.update(status="Failed", reason=reason, usage=0.0)
        elif job["usage"] > cap:
            job.update(status="Cancelled", reason="Ran too long", reason_code=1305, usage=cap)

    def _measure(self, item):
        """The instructions on each qubit, and the mean length."""
        counts, clock = Counter(), defaultdict(float)
        circuit, target = item.circuit, self.fake.target
        for step in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
            if step.name == "delay":
                [length], unit = step.params, step.operation.unit
                if isinstance(length, ParameterExpression):
                    length = item.circuit_arguments[
                        :, list(circuit.parameters).index(length)
                    ].mean()
                length = length * target.dt if unit == "dt" else apply_prefix(length, unit)
            else:
                entry = target[step.name].get(qubits) if step.name in target else None
                length = getattr(entry, "duration", 0) or 0
            clock.update(dict.fromkeys(qubits, max(clock[q] for q in qubits) + length))
            counts.update(dict.fromkeys(qubits, INSTRUCTIONS.get(step.name, 5)))
        return counts, max(clock.values())

    def job_get(self, job_id, **_):
        job = self._reach("job_get", job_id)
        state = {"reason": job.get("reason", "scripted"), "reason_code": job.get("reason_code")}
        program = job.get("program_id", "executor")
        return {"id": job_id, "program": program, "state": {"status": job["status"], **state}}

    def jobs_get(self, job_tags, **_):
        self._reach("jobs_get")
        found = [
            {"id": job_id, "program": job["program_id"]}
            for job_id, job in reversed(self.jobs.items())
            if job_id not in self.deleted and set(job_tags) <= set(job["job_tags"] or ())
        ]
        return {"jobs": found, "count": len(found)}

    def job_metadata(self, job_id):
        job = self._reach("job_metadata", job_id)
        if job["status"] in ("Queued", "Running"):
            return {"timestamps": {}, "usage": {"status": "pending", "qpu_charge_time_seconds": 1}}
        moments = {"running": job["start"], "finished": job["start"] + job["usage"]}
        usage = {"qpu_charge_time_seconds": job["usage"]}
        if self.units_per_second:
            usage = {"value": job["usage"] * self.units_per_second}
        return {
            "timestamps": {
                name: datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
                for name, moment in moments.items()
            },
            "usage": {"status": "complete", **usage},
        }

    def job_cancel(self, job_id):
        if self._reach("job_cancel", job_id)["status"] not in ("Queued", "Running"):
            raise RequestsApiError("too late", 409)
        self.jobs[job_id]["status"] = "Cancelled"

    def job_results(self, job_id):
        job = self._reach("job_results", job_id)
        if job_id in self.unreachable:
            raise RequestsApiError("connection lost")
        if job["status"] != "Completed":
            return ""
        if "result" not in job:
            job["result"] = self._execute(job, 1 + list(self.jobs).index(job_id))
        result = job["result"]
        if job.get("private"):
            job["result"] = ""
        return result

    def _execute(self, job, number):
        program, data = job["program"], []
        items = program.items
        for index, item in enumerate(items):
            program.items = [item]  # One at a time, for each to get a seed of its own.
            options = SimulatorOptions(seed_simulator=(number * 40 + index) * 2_000_000 % 2**31)
            [result] = run_quantum_program(self.simulator, program, options)
            arrays = {name: np.asarray(bits) for name, bits in result.items()}
            if job["backend"].startswith("mock"):
                rng = np.random.default_rng(number)
                arrays = {name: rng.random(bits.shape) < 0.5 for name, bits in arrays.items()}
            tensors = {name: CompressedTensorModel.from_numpy(b) for name, b in arrays.items()}
            data.append({"results": tensors, "metadata": {}})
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
        self.closed.add(session_id)

    @staticmethod
    def _executions(program):
        return program.shots * sum(item.size() for item in program.items)

    def executions(self, job_id):
        return self._executions(self.jobs[job_id]["program"])

    def statuses(self):
        return [job["status"] for job in self.jobs.values()]

    def bill(self):
        """The QPU seconds of every job that was not a dry run."""
        return sum(job["usage"] for job in self.jobs.values() if "mock" not in job["backend"])
