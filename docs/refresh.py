"""Rewrites the generated parts of the manual: python docs/refresh.py

A table stands between `<!-- generated: NAME -->` and `<!-- end -->`, and comes from
docs/results/NAME.json. A text block that follows a Python block is what that prints. The
pictures of how-it-works.md, extrapolation.md, references.md, copies.md and check.md are
drawn again too.
"""

import contextlib
import io
import json
import re
import shutil
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_compshadow import Plan, check_backend, plot_extrapolation
from qiskit_compshadow.experiments.catalog import EXPERIMENTS
from qiskit_compshadow.planning.report import PlannedCircuit

DOCS = Path(__file__).parent
MARKED = re.compile(r"(<!-- generated: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
EXAMPLE = re.compile(
    r"(^```python\n(.*?)^```\n)(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)


def first_example(page: str) -> dict[str, Any]:
    """The names that the first block of code on a page defines."""
    text = (DOCS / page).read_text(encoding="utf-8")
    names = {"print": lambda *_: None}
    exec(text.partition("```python\n")[2].partition("```")[0], names)
    return names


def example_plan() -> Plan:
    """That of how-it-works.md."""
    return first_example("how-it-works.md")["plan"]


def generate(name: str) -> str:
    """The text that belongs between the markers of this name. "NAME:2" is its second table."""
    name, _, number = name.partition(":")
    kinds = {experiment: kind for kind, names in EXPERIMENTS.items() for experiment in names}
    module = import_module(f"qiskit_compshadow.experiments.{kinds[name]}.{name.replace('-', '_')}")
    stored = json.loads((DOCS / "results" / f"{name}.json").read_text(encoding="utf-8"))
    tables = module.tabulate(stored["data"])
    return tables.split("\n\n")[int(number) - 1] if number else tables


def refreshed(page: str) -> str:
    """The text of a page, with each marked part made anew."""

    def renew(found: re.Match[str]) -> str:
        try:
            return f"{found[1]}\n{generate(found[2])}\n\n{found[3]}"
        except FileNotFoundError as error:
            print(f"Left the table {found[2]!r} as it is, for lack of {error.filename}")
            return found[0]

    return MARKED.sub(renew, page)


def outputs(page: str) -> list[str]:
    """Run the page's examples in turn, in an empty folder, and give what each prints."""
    names: dict[str, object] = {}
    printed = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in EXAMPLE.finditer(page):
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(example[2], names)
            printed.append(stream.getvalue())
    return printed


def with_outputs(page: str) -> str:
    """The text of a page, with each example followed by what it prints."""
    printed = iter(outputs(page))
    return EXAMPLE.sub(
        lambda example: example[1] + (f"\n```text\n{text}```\n" if (text := next(printed)) else ""),
        page,
    )


def sketch(planned: PlannedCircuit) -> QuantumCircuit:
    """A planned circuit, with the user's state and each qubit's twirl as boxes."""
    qubits = sorted({*planned.support, *(qubit for pair in planned.cnots for qubit in pair)})
    wires = {qubit: QuantumRegister(1, f"q{qubit}") for qubit in qubits}
    circuit = QuantumCircuit(*wires.values(), ClassicalRegister(len(planned.measured), "bits"))
    circuit.append(Gate("state", len(qubits), [], label="Your circuit"), circuit.qubits)
    circuit.barrier()
    for wire in wires.values():
        circuit.append(Gate("layer", 1, [], label="Basis, twirl"), wire)
    circuit.barrier()
    for control, target in planned.cnots:
        circuit.cx(wires[control], wires[target])
    circuit.barrier()
    circuit.measure([wires[qubit][0] for qubit in planned.measured], circuit.clbits)
    return circuit


def draw_example() -> None:
    """Draw the example's circuit, and its forest on the chip."""
    plan, folder = example_plan(), DOCS / "images"
    colours = {"Your circuit": "#e0e0e0", "Basis, twirl": "#b9d9f2", "measure": "#f08a4b"}
    style = {"displaycolor": {name: (fill, "#000000") for name, fill in colours.items()}}
    figure = sketch(plan.circuits[0]).draw("mpl", style=style, plot_barriers=False, fold=-1)
    for label in list(figure.axes[0].texts):
        if label.get_text().isdigit():  # A box numbers its wires, which would pass for qubits.
            label.remove()
    figure.savefig(folder / "circuit.png", dpi=90, bbox_inches="tight")
    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    plan.draw(0, ax)
    figure.savefig(folder / "forest.png", dpi=100)


def draw_extrapolation() -> None:
    """Draw the results of extrapolation.md and references.md."""
    for page, picture in (("extrapolation", "extrapolation"), ("references", "reference")):
        ax = plot_extrapolation(first_example(f"{page}.md")["result"][0])
        ax.figure.savefig(DOCS / "images" / f"{picture}.png", dpi=100)


def draw_copies() -> None:
    """Draw the regions of copies.md."""
    figure, ax = plt.subplots(figsize=(9, 5.8), layout="constrained")
    first_example("copies.md")["plan"].draw(0, ax)
    figure.savefig(DOCS / "images" / "copies.png", dpi=90)


def draw_check() -> None:
    """Draw the report that check.md shows."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        check_backend(FakeTorino(), out=folder, ask=False, seed=1)
        shutil.copy(Path(folder) / "report.png", DOCS / "images" / "check.png")


def main() -> None:
    """Refresh every page, and name those that changed."""
    for path in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        old = path.read_text(encoding="utf-8")
        if (new := with_outputs(refreshed(old))) != old:
            path.write_text(new, encoding="utf-8")
            print(f"Rewrote {path}")
    draw_example()
    draw_extrapolation()
    draw_copies()
    draw_check()


if __name__ == "__main__":
    main()
