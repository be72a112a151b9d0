"""What a job file holds of a run's noise scaler and combiners.

Each is saved as its name and plain data. Extrapolation alone, and Pauli insertion, have entries of
their own, which are those of the released formats.

A noise scaler makes copies of the circuits with more gate noise or less, by gate folding or by the
Pauli insertion of PEA and PEC. A combiner, such as extrapolation, turns the values of those copies
into the result.
"""

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any, NamedTuple

from pydantic import Field, JsonValue, TypeAdapter

from ..estimation.combiner import Combiner
from ..estimation.recipe import ScalerRecord
from ..mitigation.insertion.pauli_insertion import PauliInsertion
from ..mitigation.method import combiner_named, scaler_named
from ..mitigation.zne.curves import Mixtures
from ..mitigation.zne.extrapolation import Extrapolation
from .saved_layer_noise import SavedLayerNoise
from .schema import Saved


class SavedPart(Saved):
    """A scaler or a combiner. A combiner may hold `branches`, which are chains of others."""

    name: str
    data: JsonValue
    branches: list[list["SavedPart"]] = Field([], exclude_if=lambda branches: not branches)


class SavedExtrapolation(NamedTuple):
    """The fields of an `Extrapolation`, which a file holds as a list."""

    noise_factors: tuple[float, ...]
    extrapolators: tuple[str, ...]
    points: tuple[float, ...]
    mixtures: Mixtures = ()
    rates: tuple[float | None, ...] = ()
    spreads: tuple[float, ...] = ()
    sizes: tuple[float, ...] = ()
    fits_sums: bool = False


def save_combiners(
    combiners: Sequence[Combiner],
) -> tuple[SavedExtrapolation | None, list[SavedPart] | None]:
    """Pack a pub's combiners as the file's entries "extrapolation" and "combiners".

    A lone `Extrapolation` goes in the first entry. Any other chain goes in the second, as the name
    and the JSON fields of each combiner. An entry that is not used is None.
    """
    if len(combiners) == 1 and type(lone_combiner := combiners[0]) is Extrapolation:
        return SavedExtrapolation(*astuple(lone_combiner)), None
    return None, list(map(_saved_combiner, combiners)) or None


def _saved_combiner(combiner: Combiner) -> SavedPart:
    data = TypeAdapter(type(combiner)).dump_python(combiner, mode="json", exclude={"branches"})
    branches = [list(map(_saved_combiner, branch)) for branch in combiner.branches]
    return SavedPart(name=combiner.name, data=data, branches=branches)


def restore_combiners(
    extrapolation: SavedExtrapolation | None, parts: Sequence[SavedPart] | None
) -> tuple[Combiner, ...]:
    """Undo `save_combiners`."""
    if extrapolation is not None:
        return (Extrapolation(*extrapolation),)
    return tuple(map(_restored_combiner, parts or ()))


def _restored_combiner(part: SavedPart) -> Combiner:
    combiner: Any = TypeAdapter(combiner_named(part.name)).validate_python(part.data)
    branches = tuple(restore_combiners(None, branch) for branch in part.branches)
    return replace(combiner, branches=branches) if branches else combiner


def save_scaler(scaler: ScalerRecord | None) -> tuple[SavedLayerNoise | None, SavedPart | None]:
    """A job's entries "noise_scaling" and "scaler". At most one of them is not None."""
    if scaler is None:
        return None, None
    if scaler.name == PauliInsertion.name:
        return SavedLayerNoise.of(scaler.data), None
    return None, SavedPart(name=scaler.name, data=scaler.data)


def restore_scaler(
    layer_noise: SavedLayerNoise | None, part: SavedPart | None
) -> ScalerRecord | None:
    """Undo `save_scaler`."""
    if layer_noise is not None:
        return PauliInsertion().record(layer_noise.restore())
    return None if part is None else scaler_named(part.name).record(part.data)
