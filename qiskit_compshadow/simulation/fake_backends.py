"""Finds a fake backend by its name."""

import re

from qiskit.providers import BackendV2

from .noise.zuchongzhi import FakeZuchongzhi21


def fake_backend(name: str) -> BackendV2:
    """One of IBM's fake backends or ours, by a name such as FakeTorino, fake_torino or torino."""
    from qiskit_ibm_runtime import fake_provider

    def plain(text: str) -> str:
        return re.sub(r"[\s_.-]", "", text.lower()).removeprefix("fake").removeprefix("ibm")

    known = {
        plain(key).removesuffix("v2"): kind
        for key, kind in vars(fake_provider).items()
        if getattr(kind, "conf_filename", None)
    }
    known |= dict.fromkeys(("zuchongzhi", "zuchongzhi21"), FakeZuchongzhi21)
    if (key := plain(name).removesuffix("v2")) not in known:
        raise ValueError(f"There is no fake backend {name!r}. Choose from: {', '.join(known)}.")
    return known[key]()
