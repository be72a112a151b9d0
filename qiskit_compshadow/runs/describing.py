"""Writes the `Plan` that the user sees."""

from collections.abc import Callable, Sequence
from functools import partial

from ..circuits.run_circuits import untwirled_circuit
from ..common.arrays import Floats
from ..inputs.pubs import ParsedPub
from ..planning.planner import Planner
from ..planning.report import Plan, describe_circuit, predicted_stds
from ..planning.run_plan import RunPlan
from .context import RunContext
from .guards import randomization_notes, review_plan, runner_refusals


def describe_plan(
    pubs: Sequence[ParsedPub],
    plan: RunPlan,
    planner: Planner,
    context: RunContext,
    decays: Callable[[], tuple[Floats, ...]],
) -> Plan:
    """Price and review `plan`. `decays` predicts those of each pub, if the user asks for them."""
    device = context.tools.device
    priced = context.price(plan, context.hardware_limits())
    rows = [
        describe_circuit(measurement, plan.shots * plan.circuits[place].twirl.instances)
        for place, measurement in plan.data.items()
    ]
    builders = [
        partial(untwirled_circuit, measurement.contents(device), device)
        for measurement in plan.data.values()
    ]
    review = review_plan(plan, context, priced.qpu_seconds)
    review.refusals.extend(runner_refusals(plan, context))
    review.notes.extend(randomization_notes(plan, planner))
    taken = plan.taken.items()
    return Plan(
        circuits=tuple(rows),
        total_shots=plan.total_shots,
        calibration_shots=sum(plan.taken.values()),
        jobs=len(priced.jobs),
        parameter_sets=sum(job.parameter_sets for job in priced.jobs),
        qpu_seconds=priced.qpu_seconds,
        stds=predicted_stds(pubs, plan),
        gain=planner.shot_reduction(plan),
        dead_qubits=tuple(sorted(plan.dead_qubits(device))),
        preparation_shots=sum(shots for subject, shots in taken if subject.name == "preparation"),
        notes=review.as_notes(),
        learning_shots=sum(shots for subject, shots in taken if subject.first),
        _device=device,
        _decays=decays,
        _builders=tuple(builders),
    )
