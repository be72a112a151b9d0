"""A combiner in one module. It draws a straight line through the noise factors 1 and 3."""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_compshadow.estimation.combiner import Combination, Combiner
from qiskit_compshadow.inputs.tasks import MitigationCost

WEIGHTS = np.array([1.5, -0.5])
ALLOWANCE = 0.01


@dataclass(frozen=True)
class StraightLine(Combiner):
    name = "straight_line"

    allowance: float
    noise_factors: tuple[float, ...] = (1, 3)

    @classmethod
    def is_chosen(cls, options):
        return True

    @classmethod
    def wanted_factors(cls, tasks, options):
        return cls.noise_factors

    @classmethod
    def with_costs(cls, variants, factors, options):
        sizes = np.abs(WEIGHTS)
        costs = [MitigationCost(size * sizes.sum(), size, model_errors=ALLOWANCE) for size in sizes]
        return [[replace(each, cost=costs[each.variant]) for each in group] for group in variants]

    @classmethod
    def for_pub(cls, pub, variants, options):
        return cls(ALLOWANCE)

    def combine(self, inputs, facts):
        return Combination(
            values=inputs.values @ WEIGHTS[:, None],
            jacobian=np.tile(WEIGHTS, (len(inputs.values), 1, 1)),
            model_variance=(self.allowance / facts.units[:, None]) ** 2,
            fields={"evs_on_the_line": facts.as_evs(inputs.values)},
        )
