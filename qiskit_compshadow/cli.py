"""The `compshadow` command."""

import argparse
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .experiments import catalog, workers

_FAULT_FOUND = 3
"""The exit status of a check that ran and failed. 1 is any error, and 2 is bad usage."""


def _at_least(least: int) -> Callable[[str], int]:
    """An argparse `type` that accepts whole numbers of `least` or more."""

    def number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"give a whole number of at least {least}")
        return int(text)

    return number


def _one_of(names: Sequence[str]) -> Callable[[str], str]:
    """An argparse `type` that accepts only the given names."""

    def name(text: str) -> str:
        if text not in names:
            raise argparse.ArgumentTypeError(f"{text!r} is none of {', '.join(names)}")
        return text

    return name


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _parser() -> argparse.ArgumentParser:
    """Build the parser, with the subcommands `demo`, `check`, `benchmark` and `reproduce`."""
    parser = argparse.ArgumentParser("compshadow", description="Try CompShadow, or check a device.")
    parser.add_argument("--version", action="version", version=version("qiskit-compshadow"))
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="print exact, unmitigated and mitigated values")
    demo.add_argument(
        "--backend", help="an IBM fake backend, such as FakeTorino (default: FakeZuchongzhi21)"
    )
    _add_check(commands)
    for command, kind, metavar, purpose in (
        ("benchmark", "benchmarks", "BENCHMARK", "measure CompShadow beside its peers"),
        ("reproduce", "figures", "FIGURE", "make the figures of the paper"),
    ):
        names = catalog.EXPERIMENTS[kind]
        subparser = commands.add_parser(
            command, help=purpose, description=purpose.capitalize() + "."
        )
        subparser.set_defaults(kind=kind)
        listing = f"any of {', '.join(names)} (default: all)"
        subparser.add_argument(
            "names", nargs="*", type=_one_of(names), metavar=metavar, help=listing
        )
        mode = subparser.add_mutually_exclusive_group()
        mode.add_argument("--quick", action="store_true", help="few points and repeats (default)")
        mode.add_argument("--full", action="store_true", help="the settings of the docs")
        subparser.add_argument(
            "--out", type=_path, default=Path("results"), help="default: results"
        )
        executor_options = subparser.add_mutually_exclusive_group()
        executor_options.add_argument(
            "--workers", type=_at_least(1), help="default: a process for each core"
        )
        executor_options.add_argument(
            "--scheduler", metavar="ADDRESS", help="run on this Dask scheduler"
        )
    hamiltonian_options = commands.choices["benchmark"].add_argument_group("your own Hamiltonians")
    hamiltonian_options.add_argument(
        "--hamiltonian",
        action="append",
        type=_path,
        metavar="FILE",
        help="run the hamiltonians benchmark on this file: JSON, or text with a Pauli label and "
        "its coefficient on each line. Repeat it for several",
    )
    hamiltonian_options.add_argument(
        "--qubit-zero",
        choices=("right", "left"),
        default="right",
        help="the end of each label that is qubit 0 (default: right, as in Qiskit)",
    )
    for subparser in commands.choices.values():
        subparser.add_argument("--seed", type=_at_least(0), default=1, help="default: 1")
    return parser


def _add_check(commands: Any) -> None:
    """Add the subcommand `check` to argparse's subparsers."""
    purpose = "test whether the method works on a device"
    check = commands.add_parser("check", help=purpose, description=purpose.capitalize() + ".")
    check.add_argument(
        "--backend",
        required=True,
        help="a device of your saved IBM account, such as ibm_torino, or a fake backend, such as "
        "FakeTorino",
    )
    check.add_argument(
        "--max-qpu-seconds", type=float, default=30, metavar="SECONDS", help="default: 30"
    )
    check.add_argument(
        "--max-weight", type=_at_least(1), default=20, metavar="QUBITS", help="default: 20"
    )
    check.add_argument(
        "--out", type=_path, default=Path("compshadow-check"), help="default: compshadow-check"
    )
    check.add_argument("-y", "--yes", action="store_true", help="go ahead without asking")


def _check(arguments: argparse.Namespace) -> int:
    """Run `compshadow check`, which tests the method on a device, and return the exit status.

    Returns:
        0 if the device passed, `_FAULT_FOUND` if it failed, and 1 if the user declined to run.

    Raises:
        ValueError: If the backend cannot be found, or in place of a Qiskit error such as a failed
            job.
    """
    from qiskit.exceptions import QiskitError

    from .checking.check import check_backend

    try:
        report = check_backend(
            _named_backend(arguments.backend),
            out=arguments.out,
            max_qpu_seconds=arguments.max_qpu_seconds,
            max_weight=arguments.max_weight,
            ask=not arguments.yes,
            seed=arguments.seed,
        )
    except QiskitError as error:
        # A failed job's message ends in advice for Python callers, which is replaced here.
        cause = error.message.partition(" estimator.retry")[0]
        raise ValueError(f"{cause} The same command sends only what is missing.") from error
    if report is None:
        return 1
    return 0 if report.passed else _FAULT_FOUND


def _named_backend(name: str) -> Any:
    """The real IBM device for a name that starts with "ibm_", and otherwise a fake backend.

    Raises:
        ValueError: If the real device cannot be reached with the user's saved account.
    """
    from qiskit.exceptions import QiskitError

    from .simulation.fake_backends import fake_backend

    if not name.startswith("ibm_"):
        return fake_backend(name)
    from qiskit_ibm_runtime import QiskitRuntimeService

    try:
        return QiskitRuntimeService().backend(name)
    except QiskitError as error:
        raise ValueError(
            f"{name} cannot be reached ({error.message}). Save your account with "
            "QiskitRuntimeService.save_account(), or try a simulation of it: --backend "
            f"fake_{name.removeprefix('ibm_')}."
        ) from error


def _hamiltonians(arguments: argparse.Namespace) -> dict[str, Any]:
    """Read the files given with `--hamiltonian`, and return their operators by name.

    A name is the file's stem. If any two stems are equal, every name is the whole path instead.

    Raises:
        ValueError: If a file cannot be read, or benchmarks were named and "hamiltonians" is not
            among them.
    """
    if not (paths := getattr(arguments, "hamiltonian", None)):
        return {}
    if arguments.names and "hamiltonians" not in arguments.names:
        raise ValueError("--hamiltonian is for the benchmark 'hamiltonians'. Name that one too.")
    from .experiments.benchmarks.hamiltonian_files import read_hamiltonian

    stems_differ = len({path.stem for path in paths}) == len(paths)
    return {
        path.stem if stems_differ else str(path): read_hamiltonian(path, arguments.qubit_zero)
        for path in paths
    }


def _experiments(arguments: argparse.Namespace) -> None:
    """Run the benchmarks or the figures that were named, and print each one's table.

    With no names, all of them run, unless the user gave Hamiltonian files. Then only the benchmark
    "hamiltonians" runs.
    """
    hamiltonians = _hamiltonians(arguments)
    names = arguments.names or (
        ["hamiltonians"] if hamiltonians else catalog.EXPERIMENTS[arguments.kind]
    )
    with (
        workers.dask_cluster(arguments.scheduler)
        if arguments.scheduler
        else workers.local_processes(arguments.workers)
    ) as executor:
        for text in catalog.run(
            arguments.kind,
            names,
            arguments.full,
            arguments.seed,
            executor,
            arguments.out,
            hamiltonians,
        ):
            print(text, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the subcommand in `argv` (by default the process's arguments), and return its status.

    Expected errors are printed to stderr without a traceback. The status is 0 on success, 1 after
    an error or a declined check, 3 if a device fails its check, and 130 after Ctrl-C. On bad usage
    argparse itself exits, with 2.
    """
    arguments = _parser().parse_args(argv)
    try:
        if arguments.command == "check":
            return _check(arguments)
        if arguments.command == "demo":
            from .experiments.demo import demo

            print(demo(arguments.backend, arguments.seed))
        else:
            _experiments(arguments)
    except (ValueError, ImportError, OSError) as error:
        print(f"compshadow: {error}", file=sys.stderr)
        return 1
    except BrokenExecutor:
        print(
            "compshadow: a worker died, most likely for lack of memory. The same command with "
            "fewer --workers resumes the work.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("\ncompshadow: interrupted. The same command resumes the work.", file=sys.stderr)
        return 130
    return 0
