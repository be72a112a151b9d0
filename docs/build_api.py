"""Builds the API reference from the docstrings: python docs/build_api.py [FOLDER]."""

import sys
from pathlib import Path

import pdoc

import qiskit_compshadow
from qiskit_compshadow.applications.entropy import Entropy
from qiskit_compshadow.applications.loss import Transmission
from qiskit_compshadow.options import TwirlingOptions
from qiskit_compshadow.planning.report import PlannedCircuit

# pdoc does not see names that load on demand, or the types that users only receive.
shown = [getattr(qiskit_compshadow, name) for name in qiskit_compshadow.__all__]
shown += [Entropy, Transmission, TwirlingOptions, PlannedCircuit]
vars(qiskit_compshadow).update({item.__name__: item for item in shown})
qiskit_compshadow.__all__ = [item.__name__ for item in shown]

folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("api")
pdoc.render.configure(docformat="google", show_source=False)
pdoc.pdoc("qiskit_compshadow", output_directory=folder)
print(f"Open {folder / 'index.html'}")
