"""Turns sweeps into those that gate mitigation runs, and says how many more shots each needs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..common.arrays import TINY, Floats, by_entry, row_maxima, with_entries
from ..common.circuits import by_parameter, walk
from ..common.grouping import grouped
from ..gate_noise.decay import Decay, factors_with_signal, weights_at_zero
from ..gate_noise.errors import GateErrors
from ..gate_noise.given_models import GivenLayer
from ..gate_noise.ideal_values import ideal_squares
from ..gate_noise.layers import cut_into_layers
from ..gate_noise.model_error import DecayPrior, expected_model_error
from ..gate_noise.paths import Paths, follow_paths
from ..gate_noise.paulis import Columns
from ..gate_noise.scaling import PEA_INSTEAD, least_gain, log_overhead
from ..option_groups import PecOptions
from ..options import CompShadowOptions
from .layer_noise import (
    instance_shots,
    layer_noise,
    learning_exposures,
    noise_scaling,
    variance_factors,
)
from .states import StateTranspiler
from .sweeps import ObservableSweep

_BINDINGS = 8
"""A decay is predicted from so many of a sweep's bindings, spread evenly."""

_TYPICAL_SQUARE = 0.5
"""The squared value that is assumed of a term, where it cannot be worked out."""
_LEAST_LEVERAGE = 0.25
"""Beside the largest. A noise factor that counts little in the value still tests the fit."""

_SHARE_OF_CURVE_ERROR = 0.5
"""Shot noise of this share of the curve's error adds an eighth to the std at most, as it is planned
for the least favourable state. No shots are spent to bring it lower."""
_NOTICEABLE_CAP = 0.7
"""A cap is worth a warning if it leaves less of the shots. The std then rises by a fifth."""


def paths_of(sweep: ObservableSweep, errors: GateErrors, keep_letters: bool = False) -> Paths:
    """Those of the sweep's terms."""
    circuit, twirl = sweep.state.circuit, sweep.state.twirl
    columns = _some_bindings(sweep)
    layers = cut_into_layers(circuit) if twirl is None else twirl.layers
    dressed = None if twirl is None else twirl.qubits
    return follow_paths(layers, columns, sweep.letters, errors, dressed, keep_letters)


def _some_bindings(sweep: ObservableSweep) -> Columns:
    return by_parameter(sweep.state.circuit, sweep.values[:: -(-len(sweep.values) // _BINDINGS)])


def _expected_squares(sweep: ObservableSweep, paths: Paths) -> Floats:
    """Of each term's ideal value. Paths that add up can make it far larger than their share."""
    twirl = sweep.state.twirl
    exact = None
    if twirl is not None and paths.branched.any():
        exact = ideal_squares(twirl.layers, _some_bindings(sweep), sweep.letters)
    guess = np.where(paths.branched, np.maximum(paths.squares, _TYPICAL_SQUARE), paths.squares)
    return guess if exact is None else exact


def predicted_sweeps(
    sweeps: Sequence[ObservableSweep],
    options: CompShadowOptions,
    errors: GateErrors,
    given: Sequence[GivenLayer] | None,
) -> list[ObservableSweep]:
    """With their decay and their layers' noise, if gate noise is to be mitigated."""
    if not (options.extrapolates or options.scales_noise):
        return list(sweeps)
    model, predicted = layer_noise(sweeps, given, errors) if options.scales_noise else None, []
    for sweep in sweeps:
        paths, scaling = paths_of(sweep, errors, keep_letters=model is not None), None
        if model is not None:
            scaling, paths = noise_scaling(sweep, model, paths)
            sweep = replace(sweep, ideal_squares=_expected_squares(sweep, paths))
        decay = Decay.of(paths, sweep.weights, errors.complete)
        notes = tuple(_cost_of_rewriting(sweep, decay, errors))
        predicted.append(replace(sweep, decay=decay, scaling=scaling, notes=notes))
    return predicted


def _cost_of_rewriting(sweep: ObservableSweep, decay: Decay, errors: GateErrors) -> Iterator[str]:
    """What a native circuit has lost, if some of its gates were rewritten to be twirled."""
    given, sent = sweep.state.as_given, sweep.state.circuit
    if given is None or sent.num_nonlocal_gates() <= given.num_nonlocal_gates():
        return
    names = sorted(
        {step.name for step, qubits in walk(given) if len(qubits) > 1} - {*sent.count_ops()}
    )
    note = (
        f"The {names} gates of pub {sweep.pub} are rewritten so that they can be twirled: "
        f"{given.num_nonlocal_gates()} two-qubit gates become {sent.num_nonlocal_gates()}."
    )
    if decay.known and given.parameters == sent.parameters and not given.has_control_flow_op():
        as_given = replace(sweep, state=replace(sweep.state, circuit=given, twirl=None))
        rates = Decay.of(paths_of(as_given, errors), sweep.weights, errors.complete).rates
        note += (
            f" Gate noise then leaves {np.exp(-decay.rates.max()):.2g} of the signal, in place of "
            f"{np.exp(-rates.max()):.2g}."
        )
    yield note + " Level 2 keeps an rzz as it is." * ("rzz" in names)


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
    gain, warnings = _expected_gain(sweeps[0].pub, overhead, asked, pec)
    cancelled = []
    for sweep, scaling in zip(sweeps, scalings, strict=True):
        variances = variance_factors(sweep, gain, instance_shots(options, True))
        costed = replace(
            sweep,
            scaling=replace(scaling, gain=asked),
            effort=float(variances.max()),
            leverage=np.sqrt(variances),
            exposures=learning_exposures(sweep, variances),
        )
        cancelled.append(costed.warning_of(*warnings))
    return cancelled


def _expected_gain(
    pub: int, log_of_overhead: float, asked: float | None, pec: PecOptions
) -> tuple[float, list[str]]:
    """The share of the noise that is predicted to stay, and a warning if that was not asked."""
    least = least_gain(log_of_overhead, pec.max_overhead)
    cause = (
        f"Cancelling all the noise of pub {pub} is predicted to multiply its variance by "
        f"{np.exp(min(log_of_overhead, 700)):.3g}, and pec.max_overhead is {pec.max_overhead}"
    )
    remedy = f"Raise that limit, shorten the circuit, or {PEA_INSTEAD}."
    if asked is not None and asked < least - 1e-9:
        raise ValueError(f"{cause}. That allows a pec.noise_gain of {least:.2f} or more. {remedy}")
    if asked is not None:
        return asked, []
    warning = f"{cause}. So {least:.0%} of the noise will stay, which is not in stds. {remedy}"
    return least, [warning] if least > 0 else []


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
    amplified, unamplified, repeated = [], set[str](), set[str]()
    # Under PEA only the Paulis differ between the factors, so the states share their twirl.
    scaled = [replace(sweeps[0].state, noise_factor=factor) for factor in factors]
    for sweep in sweeps:
        leverages = _leverages(sweep, factors, options)
        efforts, capped = _efforts(leverages, factors, options)
        sweep = _with_curve_error(sweep, factors, options)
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
            mixture, folding = transpiler.amplified(
                errors.model, sweep.state, factor, zne.amplifier
            )
            amplified += (replace(at_factor, state=s, share=share) for s, share in mixture.items())
            unamplified |= folding.unamplified
            repeated |= folding.repeated
    _check_factors_reached(amplified, factors, options)
    warnings = list(_amplification_warnings(amplified[0], factors, unamplified, options))
    if repeated:
        note = (
            f"Folding would not multiply the noise model's errors on {sorted(repeated)} truly, so "
            "those errors are repeated instead. No device can do that, so one may do less well."
        )
        amplified = [replace(sweep, notes=(*sweep.notes, note)) for sweep in amplified]
    return [sweep.warning_of(*warnings) for sweep in amplified]


def _with_curve_error(
    sweep: ObservableSweep, factors: Sequence[float], options: CompShadowOptions
) -> ObservableSweep:
    """The sweep with what its stds will allow for the choice of curve, which no shots reduce."""
    if (decay := sweep.decay) is None:
        return sweep
    largest = row_maxima(sweep.weights) + TINY
    relative = with_entries(
        sweep.weights, abs(sweep.weights.data) / by_entry(sweep.weights, largest)
    )
    norms = np.sqrt((relative**2).sum(axis=1))
    # Terms may add up with any signs, or as in a ground state, all with the same.
    amplitudes = decay.sizes * np.sqrt(norms * relative.sum(axis=1))
    rates = decay.rates if decay.known else np.full(len(norms), np.nan)
    prior = DecayPrior(rates, decay.spreads, decay.sizes, norms)
    slopes = weights_at_zero(factors, options.resilience.zne.models[0], np.nan_to_num(rates))
    errors = expected_model_error(prior, np.array(factors), slopes, amplitudes)
    # With no errors reported, a guess must not hold shots back.
    in_units = (
        errors * largest if options.precision_scope == "observable" else errors / (norms + TINY)
    )
    measured = in_units[norms > 0]
    least_precision = _SHARE_OF_CURVE_ERROR * float(measured.min()) if decay.known else 0.0
    return replace(sweep, curve_errors=errors * largest, least_precision=least_precision)


def _leverages(
    sweep: ObservableSweep, factors: Sequence[float], options: CompShadowOptions
) -> Floats:
    """Shape (observables, factors)."""
    rates = np.zeros(sweep.weights.shape[0]) if sweep.decay is None else sweep.decay.rates
    leverages = np.abs(weights_at_zero(factors, options.resilience.zne.models[0], rates))
    if sweep.scaling is not None:
        shots = instance_shots(options, True)
        variances = [variance_factors(sweep, f, shots) for f in factors]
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


def _check_factors_reached(
    sweeps: list[ObservableSweep], factors: Sequence[float], options: CompShadowOptions
) -> None:
    needed = options.resilience.zne.least_factors
    if len({sweep.state.noise_factor for sweep in sweeps}) < needed:
        raise ValueError(
            f"Pub {sweeps[0].pub} has too few layers of gates to reach {needed} different noise "
            f"factors near {list(factors)}. Give odd ones, such as 1, 3 and 5."
        )


def _amplification_warnings(
    sweep: ObservableSweep,
    factors: Sequence[float],
    unamplified: set[str],
    options: CompShadowOptions,
) -> Iterator[str]:
    amplifier, pub = options.resilience.zne.amplifier, sweep.pub
    if unamplified:
        yield (
            f"The noise of {sorted(unamplified)} in pub {pub} cannot be amplified as that of "
            "the other gates is. It stays in the extrapolated values, and is not in their stds."
        )
    if sweep.state.twirl is not None and "rzz" in sweep.state.circuit.count_ops():
        yield (
            f"An error in the angle of an rzz of pub {pub} is neither twirled nor amplified. It "
            "stays in the extrapolated values, and is not in their stds. To remove it too, write "
            "those gates with cx, as circuit.decompose('rzz') does."
        )
    if amplifier.endswith(("front", "back")) and any(factor % 2 != 1 for factor in factors):
        yield (
            f"With {amplifier!r}, a noise factor that is not odd gives some gates more noise "
            "than others, so values may be off by more than their stds. Use odd factors, or the "
            "amplifier 'gate_folding'."
        )
