"""All that this package uses of its dependencies' private names, in one module for each.

Each is used only because there is no public way. If a release drops one, the module says so. It
never falls back on a guess, which could give a wrong value in silence.
"""

from importlib.metadata import version
from typing import Any


def changed_upstream(package: str, what: str) -> RuntimeError:
    """The error for something that the installed release of `package` no longer has."""
    return RuntimeError(
        f"qiskit-compshadow relies on {what}, which {package} {version(package)} does not have. "
        f"Upgrade qiskit-compshadow, or install an earlier {package}."
    )


def private_attribute(owner: Any, name: str, package: str) -> Any:
    """An attribute of an object from `package`, which must exist."""
    if not hasattr(owner, name):
        raise changed_upstream(package, f"{type(owner).__name__}.{name}")
    return getattr(owner, name)
