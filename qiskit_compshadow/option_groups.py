"""The nested groups of options, which have Runtime's names."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

Count = Annotated[int, Field(ge=1)]

Extrapolator = Literal[
    "linear",
    "exponential",
    "double_exponential",
    "polynomial_degree_1",
    "polynomial_degree_2",
    "polynomial_degree_3",
    "polynomial_degree_4",
    "polynomial_degree_5",
    "polynomial_degree_6",
    "polynomial_degree_7",
    "fallback",
]

_NO_PEC = "use resilience_level=2 to extrapolate gate noise away, or Runtime's Estimator for PEC"


def free_parameters(extrapolator: str) -> int:
    """How many a model has."""
    named = {"fallback": 1, "linear": 2, "exponential": 2, "double_exponential": 4}
    return named.get(extrapolator) or int(extrapolator[-1]) + 1


@contextmanager
def plain_errors() -> Iterator[None]:
    """Raise a ValueError of a sentence or two, in place of pydantic's report."""
    try:
        yield
    except ValidationError as error:
        raise ValueError(_explain(error.errors())) from None


def _explain(faults: Sequence[Any]) -> str:
    """The first bad option. One that may have several types has a fault for each."""
    first = faults[0]
    if first["type"] == "value_error":
        return str(first["ctx"]["error"])
    name = _option_name(first["loc"])
    if not name:
        return f"The options are {first['input']!r:.60}; give a dict or a CompShadowOptions."
    reasons = (fault["msg"] for fault in faults if _option_name(fault["loc"]) == name)
    wanted = dict.fromkeys(
        re.sub("^(?=greater|less)", "a number ", reason.removeprefix("Input should be "))
        for reason in reasons
    )
    return f"The option {name} cannot be {first['input']!r:.60}. Give {', or '.join(wanted)}."


def _option_name(location: Sequence[int | str]) -> str:
    """A fault's place, less the types and the indices that pydantic adds to it."""
    fields = {name for group in OptionGroup.__subclasses__() for name in group.model_fields}
    return ".".join(str(part) for part in location if part in fields)


class OptionGroup(BaseModel):
    """Options that are checked as they are set."""

    model_config = ConfigDict(extra="forbid", validate_assignment=True, allow_inf_nan=False)

    _elsewhere: ClassVar[dict[str, str]] = {}
    """Runtime's options that have no meaning here, each with what to do instead."""

    @classmethod
    def _redirect(cls, name: str) -> str:
        return f"The option {name!r} is not supported: {cls._elsewhere[name]}."

    @classmethod
    def _check_name(cls, name: Any) -> None:
        if name in cls._elsewhere:
            raise ValueError(cls._redirect(name))
        if name not in cls.model_fields:
            near = get_close_matches(str(name), cls.model_fields) or cls.model_fields
            raise ValueError(f"There is no option {name!r}. Try {', '.join(map(repr, near))}.")

    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for name in values:
                cls._check_name(name)
        return values

    if not TYPE_CHECKING:

        def __init__(self, /, **values: Any) -> None:
            with plain_errors():
                super().__init__(**values)

        # Pydantic then builds nested groups itself, and so knows the whole name of a bad option.
        __init__.__pydantic_base_init__ = True

        def __getattr__(self, name: str) -> Any:
            if name in type(self)._elsewhere:
                raise AttributeError(self._redirect(name))
            return super().__getattr__(name)

        def __setattr__(self, name: str, value: Any) -> None:
            if not name.startswith("_"):
                self._check_name(name)
            with plain_errors():
                super().__setattr__(name, value)

    def update(self, **changes: Any) -> None:
        """Set several options. A dict changes only the named fields of a nested group."""
        for name, value in changes.items():
            group = self.__dict__.get(name)
            if isinstance(group, OptionGroup) and isinstance(value, Mapping):
                group.update(**value)
            else:
                setattr(self, name, value)


class TwirlingOptions(OptionGroup):
    """How circuits are twirled.

    Attributes:
        design: "balanced" cancels every first-order error. "random" is the paper's twirl.
        num_randomizations: Under "random", the number of instances ("auto" is four per qubit).
            Under "balanced", a lower bound on it.
        enable_gates: Have Runtime twirl the two-qubit gates too, those of your circuit included.
            If it is not set, it is on for resilience_level 2 on IBM's hardware.
        enable_measure: Accepted for Runtime's sake. Mitigated measurements are always twirled.
    """

    design: Literal["balanced", "random"] = "balanced"
    num_randomizations: Count | Literal["auto"] = "auto"
    enable_gates: bool = False
    enable_measure: bool | None = None

    _elsewhere = {
        "shots_per_randomization": "set default_shots and twirling.num_randomizations",
        "strategy": "'active-circuit' is always used, as the others idle data and calibration "
        "differently. Leave it out",
    }


class DecouplingOptions(OptionGroup):
    """Runtime's dynamical decoupling options, applied to data and calibration alike."""

    enable: bool = False
    sequence_type: Literal["XX", "XpXm", "XY4"] = "XX"
    extra_slack_distribution: Literal["middle", "edges"] = "middle"
    scheduling_method: Literal["alap", "asap"] = "alap"
    skip_reset_qubits: bool = False


class ExecutionOptions(OptionGroup):
    """Runtime's execution options."""

    rep_delay: Annotated[float, Field(ge=0)] | None = None
    init_qubits: bool = True

    @field_validator("init_qubits")
    @classmethod
    def _needs_reset(cls, value: bool) -> bool:
        if not value:
            raise ValueError("The calibration starts from |0...0>, so leave init_qubits True.")
        return value


class EnvironmentOptions(OptionGroup):
    """Runtime's environment options."""

    job_tags: list[str] = Field(default_factory=list)
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL"] = "WARNING"
    private: bool = False


class ZneOptions(OptionGroup):
    """Runtime's options for zero-noise extrapolation.

    Attributes:
        amplifier: Which layers are folded once more for a factor that is not odd: each in its
            turn, those at the front, or those at the back.
        noise_factors: "auto" is 1, 3 and 5.
        extrapolator: The models to try, in order.
        extrapolated_noise_factors: Where `evs_extrapolated` shows each model. "auto" is at 0 and
            at each noise factor.
    """

    amplifier: Literal["gate_folding", "gate_folding_front", "gate_folding_back"] = "gate_folding"
    noise_factors: tuple[Annotated[float, Field(ge=1, le=99)], ...] | Literal["auto"] = "auto"
    extrapolator: Extrapolator | tuple[Extrapolator, ...] = ("exponential", "linear")
    extrapolated_noise_factors: tuple[Annotated[float, Field(ge=0)], ...] | Literal["auto"] = "auto"

    @property
    def factors(self) -> tuple[float, ...]:
        """`noise_factors`, as numbers."""
        return (1.0, 3.0, 5.0) if self.noise_factors == "auto" else self.noise_factors

    @property
    def models(self) -> tuple[str, ...]:
        """`extrapolator`, as a sequence."""
        return (self.extrapolator,) if isinstance(self.extrapolator, str) else self.extrapolator

    @property
    def least_factors(self) -> int:
        """How many different noise factors the models need."""
        return max(2, *map(free_parameters, self.models))

    def check(self) -> None:
        """Raise ValueError unless there are enough noise factors for each model."""
        if not self.models:
            raise ValueError("resilience.zne.extrapolator is empty. Name one, such as 'linear'.")
        if len(set(self.factors)) < (needed := self.least_factors):
            raise ValueError(
                f"The extrapolators {list(self.models)} need {needed} different noise factors, "
                f"and resilience.zne.noise_factors is {list(self.factors)}. Give more."
            )


class ResilienceOptions(OptionGroup):
    """Runtime's switches for each kind of mitigation. With None, `resilience_level` decides.

    Attributes:
        measure_mitigation: Twirl the measurement, and divide by a calibration.
        zne_mitigation: Run the circuit with its noise amplified too, and extrapolate to none.
        zne: How.
        pec_mitigation: Accepted for Runtime's sake, if False.
    """

    measure_mitigation: bool | None = None
    zne_mitigation: bool | None = None
    zne: ZneOptions = Field(default_factory=ZneOptions)
    pec_mitigation: bool = False

    _elsewhere = {
        "measure_noise_learning": "calibrations are sized for you. Leave it out",
        "pec": _NO_PEC,
        "layer_noise_learning": _NO_PEC,
        "layer_noise_model": _NO_PEC,
    }

    @field_validator("pec_mitigation")
    @classmethod
    def _no_pec(cls, value: bool) -> bool:
        if value:
            raise ValueError(f"pec_mitigation is not supported: {_NO_PEC}.")
        return value
