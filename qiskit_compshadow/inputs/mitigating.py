"""Turns sweeps into those that gate mitigation runs, and says how many more shots each needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common.arrays import TINY, Floats
from ..common.circuits import by_parameter
from ..common.grouping import grouped
from ..exceptions import warn
from ..gate_noise.decay import Decay, factors_with_signal, weights_at_zero
from ..gate_noise.errors import GateErrors
from ..gate_noise.layers import cut_into_layers
from ..gate_noise.paths import Paths, follow_paths
from ..gate_noise.scaling import least_gain, log_overhead
from ..option_groups import PecOptions
from ..options import CompShadowOptions
from .layer_noise import instance_shots, layer_noise, noise_scaling, variance_factors
from .states import StateTranspiler
from .sweeps import ObservableSweep

_BINDINGS = 8
"""A decay is predicted from so many of a sweep's bindings, spread evenly."""

_LEAST_LEVERAGE = 0.25
"""Beside the largest. A noise factor that counts little in the value still tests the fit."""

_NOTICEABLE_CAP = 0.7
"""A cap is worth a warning if it leaves less of the shots. The std then rises by a fifth."""


def paths_of(sweep: ObservableSweep, errors: GateErrors, keep_letters: bool = False) -> Paths:
    """Those of the sweep's terms."""
    circuit, twirl = sweep.state.circuit, sweep.state.twirl
    columns = by_parameter(circuit, sweep.values[:: -(-len(sweep.values) // _BINDINGS)])
    layers = cut_into_layers(circuit) if twirl is None else twirl.layers
    dressed = None if twirl is None else twirl.qubits
    return follow_paths(layers, columns, sweep.letters, errors, dressed, keep_letters)


def predicted_sweeps(
    sweeps: Sequence[ObservableSweep], options: CompShadowOptions, errors: GateErrors
) -> list[ObservableSweep]:
    """With their decay and their layers' noise, if gate noise is to be mitigated."""
    if not (options.extrapolates or options.scales_noise):
        return list(sweeps)
    model, predicted = layer_noise(sweeps, options, errors) if options.scales_noise else None, []
    for sweep in sweeps:
        paths, scaling = paths_of(sweep, errors, keep_letters=model is not None), None
        if model is not None:
            scaling, paths = noise_scaling(sweep, model, paths)
        decay = Decay.of(paths, sweep.weights, errors.complete)
        predicted.append(replace(sweep, decay=decay, scaling=scaling))
    return predicted


def mitigated_sweeps(
    sweeps: Sequence[ObservableSweep],
    transpiler: StateTranspiler,
    options: CompShadowOptions,
    errors: GateErrors,
) -> list[ObservableSweep]:
    """Those that reach each noise factor, or that cancel the noise. Level 1 leaves them be."""
    if not (options.extrapolates or options.scales_noise):
        return list(sweeps)
    mitigated = []
    for of_pub in grouped(sweeps, lambda sweep: sweep.pub).values():
        if options.extrapolates:
            mitigated += _extrapolated(of_pub, transpiler, options, errors)
        else:
            mitigated += _cancelled(of_pub, options)
    return mitigated


def _cancelled(sweeps: list[ObservableSweep], options: CompShadowOptions) -> list[ObservableSweep]:
    scalings, pec = [sweep.scaling for sweep in sweeps if sweep.scaling], options.resilience.pec
    overhead = log_overhead(scalings, scalings[0].expected_rates)
    asked = None if pec.noise_gain == "auto" else pec.noise_gain
    gain = _expected_gain(sweeps[0].pub, overhead, asked, pec)
    cancelled = []
    for sweep, scaling in zip(sweeps, scalings, strict=True):
        variances = variance_factors(scaling, sweep.weights, gain, instance_shots(options, True))
        costed = replace(sweep, effort=float(variances.max()), leverage=np.sqrt(variances))
        cancelled.append(replace(costed, scaling=replace(scaling, gain=asked)))
    return cancelled


def _expected_gain(pub: int, log_of_overhead: float, asked: float | None, pec: PecOptions) -> float:
    least = least_gain(log_of_overhead, pec.max_overhead)
    cause = (
        f"Cancelling all the noise of pub {pub} is predicted to multiply its variance by "
        f"{np.exp(min(log_of_overhead, 700)):.3g}, and pec.max_overhead is {pec.max_overhead}"
    )
    remedy = "Raise that limit, shorten the circuit, or use zne.amplifier='pea'."
    if asked is not None and asked < least - 1e-9:
        raise ValueError(f"{cause}. That allows a pec.noise_gain of {least:.2f} or more. {remedy}")
    if asked is None and least > 0:
        warn(f"{cause}. So {least:.0%} of the noise will stay, which is not in stds. {remedy}")
    return least if asked is None else asked


def _extrapolated(
    sweeps: list[ObservableSweep],
    transpiler: StateTranspiler,
    options: CompShadowOptions,
    errors: GateErrors,
) -> list[ObservableSweep]:
    """One pub's, at each noise factor. Each of its values then has a cell for each factor."""
    zne, factors = options.resilience.zne, options.resilience.zne.factors
    if zne.noise_factors == "auto" and zne.amplifier in ("gate_folding", "pea"):
        rate = max(sweep.decay.rates.max() for sweep in sweeps if sweep.decay)
        factors = factors_with_signal(rate, folding=zne.amplifier != "pea")
    amplified, unamplified = [], set[str]()
    # Under PEA only the Paulis differ between the factors, so the states share their twirl.
    scaled = [replace(sweeps[0].state, noise_factor=factor) for factor in factors]
    for sweep in sweeps:
        leverages = _leverages(sweep, factors, options)
        efforts, capped = _efforts(leverages, factors, options)
        for index, factor in enumerate(factors):
            at_factor = replace(
                sweep,
                cells=sweep.cells * len(factors) + index,
                effort=float(efforts[index]),
                leverage=leverages[:, index],
                capped=capped,
            )
            if sweep.scaling is not None:
                scaling = replace(sweep.scaling, gain=factor)
                amplified.append(replace(at_factor, state=scaled[index], scaling=scaling))
                continue
            mixture, names = transpiler.amplified(errors.model, sweep.state, factor, zne.amplifier)
            amplified += (replace(at_factor, state=s, share=share) for s, share in mixture.items())
            unamplified |= names
    _check_amplified(amplified, factors, unamplified, options)
    return amplified


def _leverages(
    sweep: ObservableSweep, factors: Sequence[float], options: CompShadowOptions
) -> Floats:
    """Shape (observables, factors)."""
    rates = np.zeros(sweep.weights.shape[0]) if sweep.decay is None else sweep.decay.rates
    leverages = np.abs(weights_at_zero(factors, options.resilience.zne.models[0], rates))
    if sweep.scaling is not None:
        shots = instance_shots(options, True)
        variances = [variance_factors(sweep.scaling, sweep.weights, f, shots) for f in factors]
        leverages *= np.sqrt(variances).T
    return leverages


def _efforts(
    leverages: Floats, factors: Sequence[float], options: CompShadowOptions
) -> tuple[Floats, bool]:
    """That at each factor, by Neyman's rule for the hardest observable, and if it is capped."""
    hardest = leverages[leverages.sum(axis=1).argmax()]
    shares = np.maximum(hardest, _LEAST_LEVERAGE * hardest.max()) + TINY
    efforts = shares * (leverages**2 / shares).sum(axis=1).max()
    noiseless = weights_at_zero(factors, options.resilience.zne.models[0], np.zeros(1))
    allowed = options.max_overhead * np.abs(noiseless).sum() ** 2 / efforts.sum()
    return efforts * min(allowed, 1), bool(allowed < _NOTICEABLE_CAP)


def _check_amplified(
    sweeps: list[ObservableSweep],
    factors: Sequence[float],
    unamplified: set[str],
    options: CompShadowOptions,
) -> None:
    zne, pub, state = options.resilience.zne, sweeps[0].pub, sweeps[0].state
    if len({sweep.state.noise_factor for sweep in sweeps}) < zne.least_factors:
        raise ValueError(
            f"Pub {pub} has too few layers of gates to reach {zne.least_factors} different "
            f"noise factors near {list(factors)}. Give odd ones, such as 1, 3 and 5."
        )
    if unamplified:
        warn(
            f"The noise of {sorted(unamplified)} in pub {pub} cannot be amplified as that of "
            "the other gates is. It stays in the extrapolated values, and is not in their stds."
        )
    if state.twirl is not None and "rzz" in state.circuit.count_ops():
        warn(
            f"An error in the angle of an rzz of pub {pub} is neither twirled nor amplified. It "
            "stays in the extrapolated values, and is not in their stds. To remove it too, write "
            "those gates with cx, as circuit.decompose('rzz') does."
        )
    if zne.amplifier.endswith(("front", "back")) and any(factor % 2 != 1 for factor in factors):
        warn(
            f"With {zne.amplifier!r}, a noise factor that is not odd gives some gates more noise "
            "than others, so values may be off by more than their stds. Use odd factors, or the "
            "amplifier 'gate_folding'."
        )
