"""Finds a fake backend by its name."""

import re

from qiskit.providers import BackendV2

from .noise.zuchongzhi import FakeZuchongzhi21


def fake_backend(name: str) -> BackendV2:
    """One of IBM's fake backends or ours, by a name such as FakeTorino, fake_torino or torino.

    Raises:
        ValueError: If there is no backend of that name.
    """
    from qiskit_ibm_runtime import fake_provider

    def plain(text: str) -> str:
        return re.sub(r"[\s_.-]", "", text.lower()).removeprefix("fake").removeprefix("ibm")

    backend_classes = {
        plain(key).removesuffix("v2"): backend_class
        for key, backend_class in vars(fake_provider).items()
        if getattr(backend_class, "conf_filename", None)
    }
    backend_classes |= dict.fromkeys(("zuchongzhi", "zuchongzhi21"), FakeZuchongzhi21)
    if (key := plain(name).removesuffix("v2")) not in backend_classes:
        raise ValueError(
            f"There is no fake backend {name!r}. Choose from: {', '.join(backend_classes)}."
        )
    return backend_classes[key]()
