import pytest
from qiskit_aer import AerSimulator

from qiskit_compshadow import FakeZuchongzhi21


@pytest.fixture(params=[AerSimulator, FakeZuchongzhi21], ids=["noiseless", "zuchongzhi"])
def device(request):
    return request.param()
