"""A noise scaler in one module. It runs each CX an odd number of times."""

from dataclasses import replace

from qiskit_compshadow.mitigation.scaler import NoiseScaler


class RepeatedCnots(NoiseScaler):
    name = "repeated_cnots"

    def is_chosen(self, options):
        return True

    def variants(self, tasks, factors, setup):
        return [
            [
                replace(task, state=repeated(task.state, int(factor)), variant=variant)
                for variant, factor in enumerate(factors)
            ]
            for task in tasks
        ]

    def run_data(self, recipe, plan, stored, exact_preparation, rng):
        return {"gate": "cx"}


def repeated(state, times):
    circuit = state.circuit.copy_empty_like()
    for step in state.circuit.data:
        for _ in range(times if step.name == "cx" else 1):
            circuit.append(step)
    return replace(state, circuit=circuit, noise_factor=times)
