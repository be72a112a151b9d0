import gc
import os
import socket

# The suite runs one process per core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("RAYON_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import zlib

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """Each full garbage collection would otherwise walk all that the imports have made."""
    gc.freeze()


@pytest.fixture
def rng(request):
    """A generator of each test's own."""
    return np.random.default_rng(zlib.crc32(request.node.name.encode()))


@pytest.fixture
def offline(monkeypatch):
    """Fail on any attempt to open a connection or look up a host."""

    def refuse(*args, **kwargs):
        pytest.fail("A test tried to use the network.")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
