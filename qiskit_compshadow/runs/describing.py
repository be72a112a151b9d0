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
    """Price and review a plan, and summarize it as the `Plan` that `estimator.plan()` returns.

    Nothing is sent, and what `run()` would refuse is listed in the notes. A simulator is priced as
    an IBM device with the same target would be.

    Args:
        pubs: The user's pubs, which give the predicted stds their shapes.
        plan: The planner's record of all that the run would send.
        planner: The planner that made `plan`. It works out the shot reduction, and what
            `num_randomizations` costs.
        context: The run's options and device.
        decays: Predicts how gate noise shrinks each pub's values. It is called only if the user
            asks for that.
    """
    device = context.tools.device
    priced_jobs = context.price(plan, context.hardware_limits())
    circuit_descriptions = [
        describe_circuit(measurement, plan.shots * plan.circuits[place].twirl.instances)
        for place, measurement in plan.data.items()
    ]
    circuit_builders = [
        partial(untwirled_circuit, measurement.contents(device), device)
        for measurement in plan.data.values()
    ]
    review = review_plan(plan, context, priced_jobs.qpu_seconds)
    review.refusals.extend(runner_refusals(plan, context))
    review.notes.extend(randomization_notes(plan, planner))
    # The measurements that the run takes only to correct its data, with the shots of each. Those
    # that must run `first` are the noise-learning circuits.
    auxiliary_shots = plan.taken.items()
    return Plan(
        circuits=tuple(circuit_descriptions),
        total_shots=plan.total_shots,
        calibration_shots=sum(plan.taken.values()),
        jobs=len(priced_jobs.jobs),
        parameter_sets=sum(job.parameter_sets for job in priced_jobs.jobs),
        qpu_seconds=priced_jobs.qpu_seconds,
        stds=predicted_stds(pubs, plan),
        gain=planner.shot_reduction(plan),
        dead_qubits=tuple(sorted(plan.dead_qubits(device))),
        preparation_shots=sum(
            shots for auxiliary, shots in auxiliary_shots if auxiliary.name == "preparation"
        ),
        notes=review.as_notes(),
        learning_shots=sum(shots for auxiliary, shots in auxiliary_shots if auxiliary.first),
        _device=device,
        _decays=decays,
        _builders=tuple(circuit_builders),
    )
