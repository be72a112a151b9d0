"""Multiplies the noise of every layer by a scale s: above 1 for PEA, and below it for PEC.

A generator's rate r is scaled by adding (s - 1) r. How depends on what it does to a term:

- If it cannot reach the term, nothing is needed.
- If it just shrinks the term, the term is multiplied by exp(-2 (s - 1) r).
- Otherwise its Pauli is put into some of the parameter sets, at random. To take noise away, those
  parameter sets count with a minus sign, and the term is multiplied by exp(2 (1 - s) r).

Terms that share a circuit share the Paulis, but each has its own signs and its own factor.

Most of the spread between parameter sets is then foreseeable: a Pauli that nearly always
anticommutes with a term just flips it. So each parameter set also gets a prediction, whose exact
mean is known. Estimation takes out what the predictions' own scatter explains. Such a control
variate adds no bias, however poor it is.

A generator is one Pauli error of a layer's Pauli-Lindblad noise model. A parameter set is one row
of angles for the twirled circuit. A dressing is the general one-qubit gate, of three angles, that
comes before a layer and carries its twirl. A term's light cone holds the Paulis that the term can
be on each qubit, when it is carried backwards to a layer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..common.arrays import Bytes, Floats, Indices
from .euler_angles import from_angles, to_angles
from .light_cones import effects
from .models import LayerNoise
from .paulis import MATRICES

PEA_INSTEAD = "use PEA: pec_mitigation off, resilience_level=2 and zne.amplifier='pea'"
"""The remedy for a PEC that costs too much."""
CERTAIN = 255
"""The byte that stands for a chance of 1. A chance p is stored as round(p * CERTAIN)."""


class ReachCounts(NamedTuple):
    """Sums over a circuit's layers, of shape (terms, generators).

    Attributes:
        shrinking: How often a generator just shrinks a term.
        changing: How often it changes the term, and so must be put in.
        anticommutations: How often it is predicted to anticommute with the term, in either way.
        unforeseen: The variance of an inserted Pauli's effect about that prediction.
    """

    shrinking: Floats
    changing: Floats
    anticommutations: Floats
    unforeseen: Floats


class InsertedPaulis(NamedTuple):
    """What the Paulis inserted in each parameter set of a circuit mean for its terms.

    Attributes:
        signs: Shape (terms, parameter sets): 1 where a term's parity counts with a minus sign.
        predictions: Shape (terms, parameter sets): the predicted signed parity, divided by that of
            a parameter set with no Paulis.
        means: For each term, the exact mean of its predictions.
    """

    signs: Bytes
    predictions: Floats
    means: Floats


def generator_slices(model: Sequence[LayerNoise]) -> list[slice]:
    """Where each layer's generators are among all those of a run."""
    ends = np.cumsum([len(noise.rates) for noise in model]).tolist()
    return [slice(end - len(noise.rates), end) for end, noise in zip(ends, model, strict=True)]


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiseScaling:
    """How the noise is scaled for some terms of one circuit.

    Attributes:
        model: Every unique layer of the run.
        sequence: Which of those each of the circuit's layers is.
        light_cones: Shape (layers, qubits, terms), from `trace_light_cones`.
        chances: For each layer, of shape (its generators, terms): the predicted chance that a term
            anticommutes with a generator, where `CERTAIN` is 1.
        noise_scale: The factor on the noise, or None for the least that `max_overhead` allows.
    """

    model: Sequence[LayerNoise]
    sequence: tuple[int, ...]
    light_cones: Bytes
    chances: list[Bytes]
    noise_scale: float | None

    def of_terms(self, terms: Indices) -> Self:
        """This scaling for just the terms with these indices."""
        chances = [of_layer[:, terms] for of_layer in self.chances]
        return replace(self, light_cones=self.light_cones[..., terms], chances=chances)

    @cached_property
    def counts(self) -> ReachCounts:
        """How often each generator reaches each term, summed over the circuit's layers."""
        counts = np.zeros((4, self.light_cones.shape[2], len(self.expected_rates)))
        slices = generator_slices(self.model)
        for index, light_cone, chance_bytes in zip(
            self.sequence, self.light_cones, self.chances, strict=True
        ):
            # A generator reaches few of the terms of a wide circuit, so only those are visited.
            shrinking, changing, anticommutations, unforeseen = counts[..., slices[index]]
            shrinks, changes = effects(self.model[index], light_cone)
            shrinking.T[shrinks] += 1
            changing.T[changes] += 1
            may_flip = chance_bytes > 0
            chances = chance_bytes[may_flip] / CERTAIN
            anticommutations.T[may_flip] += chances
            unforeseen.T[may_flip] += 4 * chances * (1 - chances)  # The variance of a random sign.
        return ReachCounts(
            shrinking=counts[0],
            changing=counts[1],
            anticommutations=counts[2],
            unforeseen=counts[3],
        )

    @property
    def expected_rates(self) -> Floats:
        """The rate of every generator of the run, as far as it is known beforehand."""
        return np.concatenate([np.empty(0), *(noise.rates for noise in self.model)])

    @property
    def injects(self) -> bool:
        """Whether any Paulis are put in, so that the rates must be known before it is sent."""
        return self.noise_scale != 1 and bool(self.counts.changing.any())

    def log_factors(self, rates: Floats, noise_scale: float) -> Floats:
        """The log of what each term is multiplied by."""
        shrinking, changing, *_ = self.counts
        return 2 * (1 - noise_scale) * (shrinking + changing * (noise_scale < 1)) @ rates

    def inject(
        self,
        angles: NDArray[Any],
        dressings: Indices,
        rates: Floats,
        noise_scale: float,
        rng: np.random.Generator,
    ) -> tuple[NDArray[Any], InsertedPaulis]:
        """Insert random Paulis after each layer, by merging them into the next dressings' angles.

        A generator of rate r is inserted with the chance (1 - exp(-2 abs(s - 1) r)) / 2, for the
        noise scale s. One that changes no term is never inserted, as `log_factors` accounts for it.

        Args:
            angles: Shape (parameter sets, parameters). It is not changed.
            dressings: Shape (layers, qubits): the column of `angles` at which a qubit's next
                dressing starts, or -1 if it has none. From `GateTwirl.next_dressings`.
            rates: The rate of every generator of the run. No rate is negative.
            noise_scale: The factor on those rates.
            rng: Decides which Paulis each parameter set gets.

        Returns:
            The new angles, and the signs and predictions with which each term must be read.
        """
        angles = angles.copy()
        slices = generator_slices(self.model)
        signs = np.zeros((len(angles), self.light_cones.shape[2]), dtype=np.uint8)
        predictions = np.ones(signs.shape)
        means = np.ones(signs.shape[1])
        for depth, (index, columns) in enumerate(zip(self.sequence, dressings, strict=True)):
            noise = self.model[index]
            shrinks, changes = effects(noise, self.light_cones[depth])
            changes_a_term = changes.any(axis=1)
            chances = (
                -np.expm1(-2 * abs(noise_scale - 1) * rates[slices[index]]) / 2 * changes_a_term
            )
            rows, generators = np.nonzero(rng.random((len(angles), len(chances))) < chances)
            # Shape (generators, terms): whether an insertion flips the term's recorded sign. A term
            # that the generator would just shrink has only changed sign, which is put right. To
            # cancel noise, an insertion that changes the term counts with a minus sign.
            flips = shrinks | (changes & (noise_scale < 1))
            predicted_factors = (1 - 2 * (self.chances[depth] / CERTAIN)) * np.where(flips, -1, 1)
            np.bitwise_xor.at(signs, rows, flips[generators])
            np.multiply.at(predictions, rows, predicted_factors[generators])
            means *= (1 + chances[:, None] * (predicted_factors - 1)).prod(axis=0)
            # The product of the Paulis on each qubit. Up to a phase, it is the XOR of their codes.
            letters = np.zeros((len(angles), max(len(columns), noise.qubits.max() + 1)), np.uint8)
            np.bitwise_xor.at(
                letters, (rows[:, None], noise.qubits[generators]), noise.letters[generators]
            )
            # Each product runs just before its qubit's next dressing, and is merged into that.
            rows, qubits = np.nonzero(letters[:, : len(columns)] * (columns >= 0))
            entries = rows[:, None], columns[qubits, None] + np.arange(3)
            paulis = MATRICES[letters[rows, qubits]]
            angles[entries] = to_angles(from_angles(angles[entries]) @ paulis)
        return angles, InsertedPaulis(
            signs=signs.T.copy(), predictions=predictions.T.copy(), means=means
        )


@dataclass(eq=False, kw_only=True)
class LayerNoiseRecipe:
    """What a run under PEA or PEC keeps of its layers' noise.

    Attributes:
        model: Every unique layer.
        learning_circuits: For each layer, the run's calibration that is its learning circuit of
            each depth.
        circuits: The scaling of each data circuit, by its place in the run.
        max_overhead: The option `pec.max_overhead`.
        exact_preparation: Whether qubits are known to start in |0>.
        seed: Decides where Paulis are put in, so that every process makes the same choice.
        rates: The rates by which Paulis were put in, or None if none have been.
    """

    model: list[LayerNoise]
    learning_circuits: list[dict[int, int]]
    circuits: dict[int, NoiseScaling]
    max_overhead: float | None
    exact_preparation: bool
    seed: int
    rates: Floats | None = None

    @property
    def pending(self) -> bool:
        """Whether some circuit still lacks its Paulis."""
        return self.rates is None and any(scaling.injects for scaling in self.circuits.values())

    def noise_scales(self, circuits: Sequence[int], rates: Floats) -> list[float]:
        """The noise scale of each circuit of one pub, if the generators have these rates."""
        scalings = [self.circuits[circuit] for circuit in circuits]
        least = least_noise_scale(log_overhead(scalings, rates), self.max_overhead)
        return [
            least if scaling.noise_scale is None else scaling.noise_scale for scaling in scalings
        ]


def log_overhead(scalings: Sequence[NoiseScaling], rates: Floats) -> float:
    """The log of the factor by which cancelling all the noise raises the worst term's variance."""
    return max(2 * float(scaling.log_factors(rates, 0).max()) for scaling in scalings)


def least_noise_scale(log_of_overhead: float, max_overhead: float | None) -> float:
    """Runtime's "auto": the noise scale that cancels as much as `max_overhead` allows."""
    if max_overhead is None or log_of_overhead <= max(math.log(max_overhead), 0):
        return 0.0
    return min(1.0, 1 - math.log(max_overhead) / log_of_overhead)
