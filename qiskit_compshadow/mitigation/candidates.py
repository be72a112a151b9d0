"""The names of the methods, and the options of each one that `resilience_level=3` may choose."""

from typing import Any

from ..options import CompShadowOptions


def method_name(options: CompShadowOptions, has_references: bool = False) -> str:
    """What a plan and a result call the method of these options."""
    if options.scales_noise:
        name = "PEA" if options.extrapolates else "PEC"
    elif options.extrapolates:
        name = "level 2"
    else:
        name = "level 1" if options.mitigates else "level 0"
    return f"{name} with references" if has_references else name


def candidate_options(options: CompShadowOptions) -> list[CompShadowOptions]:
    """The options of each method that level 3 weighs, with the simplest method first.

    The switches that the user has set narrow the choice. `pec_mitigation` leaves only PEC, and
    `zne_mitigation` only the user's own amplifier. `zne_mitigation=False` rules out level 2 and
    PEA. `reference_mitigation` holds for every method.
    """
    resilience = options.resilience

    def with_switches(**switches: Any) -> CompShadowOptions:
        candidate = options.allowing_for_bias()
        candidate.update(resilience_level=1, resilience=switches)
        return candidate

    if resilience.pec_mitigation or resilience.zne_mitigation:
        return [with_switches()]
    candidates = [with_switches()]
    if resilience.reference_mitigation == "auto":
        candidates.append(with_switches(reference_mitigation=True))
    if resilience.zne_mitigation is None:
        own_amplifier = resilience.zne.amplifier
        folding = "gate_folding" if own_amplifier == "pea" else own_amplifier
        for amplifier in (folding, "pea"):
            candidates.append(with_switches(zne_mitigation=True, zne={"amplifier": amplifier}))
    return [*candidates, with_switches(pec_mitigation=True)]
