"""Recognises objects of packages that are slow to import."""

import sys

RUNTIME = "qiskit_ibm_runtime"


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance`, without the import: nothing is an instance of a class that is not loaded."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def is_snapshot(backend: object) -> bool:
    """Whether this is one of IBM's fake backends, with its `run` unchanged."""
    fakes = sys.modules.get(f"{RUNTIME}.fake_provider.fake_backend")
    run = getattr(getattr(backend, "run", None), "__func__", None)
    return fakes is not None and run is fakes.FakeBackendV2.run
