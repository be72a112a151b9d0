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
    def number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"give a whole number of at least {least}")
        return int(text)

    return number


def _one_of(names: Sequence[str]) -> Callable[[str], str]:
    def name(text: str) -> str:
        if text not in names:
            raise argparse.ArgumentTypeError(f"{text!r} is none of {', '.join(names)}")
        return text

    return name


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _parser() -> argparse.ArgumentParser:
    """The parser of the command, and of its four subcommands."""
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
        sub = commands.add_parser(command, help=purpose, description=purpose.capitalize() + ".")
        sub.set_defaults(kind=kind)
        listing = f"any of {', '.join(names)} (default: all)"
        sub.add_argument("names", nargs="*", type=_one_of(names), metavar=metavar, help=listing)
        mode = sub.add_mutually_exclusive_group()
        mode.add_argument("--quick", action="store_true", help="few points and repeats (default)")
        mode.add_argument("--full", action="store_true", help="the settings of the docs")
        sub.add_argument("--out", type=_path, default=Path("results"), help="default: results")
        where = sub.add_mutually_exclusive_group()
        where.add_argument("--workers", type=_at_least(1), help="default: a process for each core")
        where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    users = commands.choices["benchmark"].add_argument_group("your own Hamiltonians")
    users.add_argument(
        "--hamiltonian",
        action="append",
        type=_path,
        metavar="FILE",
        help="run the hamiltonians benchmark on this file: JSON, or text with a Pauli label and "
        "its coefficient on each line. Repeat it for several",
    )
    users.add_argument(
        "--qubit-zero",
        choices=("right", "left"),
        default="right",
        help="the end of each label that is qubit 0 (default: right, as in Qiskit)",
    )
    for sub in commands.choices.values():
        sub.add_argument("--seed", type=_at_least(0), default=1, help="default: 1")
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
    """Run `compshadow check`, and return its exit code. It is 1 if the user declines."""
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
        cause = error.message.partition(" estimator.retry")[0]
        raise ValueError(f"{cause} The same command sends only what is missing.") from error
    return 1 if report is None else 0 if report.passed else _FAULT_FOUND


def _named_backend(name: str) -> Any:
    """A device at IBM if the name is of one, and otherwise a fake backend."""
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
    """The user's own, by the names of their files."""
    if not (paths := getattr(arguments, "hamiltonian", None)):
        return {}
    if arguments.names and "hamiltonians" not in arguments.names:
        raise ValueError("--hamiltonian is for the benchmark 'hamiltonians'. Name that one too.")
    from .experiments.benchmarks.hamiltonian_files import read_hamiltonian

    distinct = len({path.stem for path in paths}) == len(paths)
    return {
        path.stem if distinct else str(path): read_hamiltonian(path, arguments.qubit_zero)
        for path in paths
    }


def _experiments(arguments: argparse.Namespace) -> None:
    """Run the benchmarks or the figures that were named, and print each one's table."""
    given = _hamiltonians(arguments)
    names = arguments.names or (["hamiltonians"] if given else catalog.EXPERIMENTS[arguments.kind])
    with (
        workers.dask_cluster(arguments.scheduler)
        if arguments.scheduler
        else workers.local_processes(arguments.workers)
    ) as executor:
        for text in catalog.run(
            arguments.kind, names, arguments.full, arguments.seed, executor, arguments.out, given
        ):
            print(text, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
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
