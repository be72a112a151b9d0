"""How a scaler or a combiner declines a task."""


class MethodRefusalError(ValueError):
    """The method of gate mitigation cannot take a task. It says why, and names the remedy.

    `Method.mitigate` catches it, and returns it as data, among the refusals of the plan.
    """
