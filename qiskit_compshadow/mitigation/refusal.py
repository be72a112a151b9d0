"""How a scaler or a combiner declines a task."""


class MethodRefusalError(ValueError):
    """The method of gate mitigation cannot take a task. It says why, and names the remedy.

    It never leaves `mitigation/`, which returns it as data, among the refusals of the plan.
    """
