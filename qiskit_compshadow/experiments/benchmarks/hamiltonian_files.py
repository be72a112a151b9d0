"""Reads a user's Hamiltonian from JSON or text. docs/hamiltonians.md lists the forms."""

import csv
import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp

_LABEL = re.compile(r"(?<![\w.])[IXYZ]+(?![\w.])", re.IGNORECASE)
_AROUND = " \t,;:*|\"'"
_HEADER = re.compile(r"[^\d]*[a-z][\s,;:|\"']+[a-z][^\d]*", re.IGNORECASE)
_PART_OF_A_TERM = re.compile(r"[\W\d_IXYZej]+", re.IGNORECASE)
"""A line with no other letters than those of labels and numbers."""

_UNNAMED_FIRST = re.compile(r'(""|Unnamed: 0|index)?[,;]')
_ROW_NUMBER = re.compile(r'^"?\d+"?[,;]')
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_ONE_NUMBER = re.compile(
    r"[-+]?(\d+[, ]\d+(e[-+]?\d+)?|[1-9]\d{0,2}([, ]\d{3}\.|\.\d{3},)\d+)", re.IGNORECASE
)
_IMAGINARY_COLUMN = re.compile(r"[,;\t]\W*im|[IXYZ]\"?([,;\t][^,;\t]+){2}", re.IGNORECASE)
_EMPTY_CELL = re.compile(r'"?[,;\t] *[,;\t]')
_NOTES = re.compile(
    r"(note|comment|remark|description|source|origin|meaning|info|kind|type|name)s?", re.IGNORECASE
)
"""The names of columns that hold only words for a reader."""
_LARGEST_FILE = 2**26
"""In bytes. That holds about a million terms, and takes a minute to read."""
_TERM_LISTS = ("paulis", "terms")
_FORMS = "Write a Pauli label and its coefficient on each line, such as 'XXI -0.5'"


class _Term(NamedTuple):
    """A term as it was written, with the line or the entry that holds it."""

    where: str
    label: Any
    coefficient: Any


def read_hamiltonian(path: Path, qubit_zero: str = "right") -> SparsePauliOp:
    """The operator in a file, whose labels have qubit 0 at the "right" or at the "left".

    Raises:
        ValueError: With the place and the reason, if it cannot be read.
    """
    try:
        if (size := path.stat().st_size) > _LARGEST_FILE:
            raise ValueError(
                f"it has {size:,} bytes, and may have {_LARGEST_FILE:,}. Check the path"
            )
        text = _decode(path.read_bytes())
        terms = list(_from_json(text) if text.lstrip()[:1] in ("{", "[") else _from_text(text))
        if not terms:
            raise ValueError(f"it has no terms. {_FORMS}")
        labels = [_label(term, terms[0]) for term in terms]
        operator = SparsePauliOp(
            [label[::-1] if qubit_zero == "left" else label for label in labels],
            np.array([_coefficient(term) for term in terms]),
        )
        return _hermitian(operator.simplify(atol=0, rtol=0))
    except OSError as error:
        reason = (error.strerror or str(error)).lower()
        raise ValueError(f"{path} cannot be opened: {reason}. Check the path.") from error
    except (ValueError, RecursionError, csv.Error) as error:
        raise ValueError(f"{path} cannot be read as a Hamiltonian: {error}.") from error


def _decode(raw: bytes) -> str:
    """Terms are ASCII, so an unknown code page can only spoil comments, or be refused."""
    text = raw.decode(json.detect_encoding(raw), errors="replace").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("it is not text. Save it as JSON, or as text with a term on each line")
    # Wide digits and odd spaces become plain ones. A power or a fraction would become other digits.
    plain = "".join(
        sign if unicodedata.category(sign) == "No" else unicodedata.normalize("NFKC", sign)
        for sign in text.replace("\ufeff", "")
    )
    return re.sub("[\u2212\u2013]", "-", plain)


class _Object(list[tuple[str, Any]]):
    """A JSON object that keeps its repeated keys, as a label may come twice."""


def _from_json(text: str) -> Iterator[_Term]:
    """The terms of a JSON file: a list, an object of labels, or an object that holds a list."""
    width = None
    try:
        entries = json.loads(text, object_pairs_hook=_Object)
    except json.JSONDecodeError as error:
        raise ValueError(f"it starts as JSON, and is not valid JSON ({error})") from error
    if isinstance(entries, _Object):
        fields = dict(entries)
        if (key := next((key for key in _TERM_LISTS if key in fields), None)) is not None:
            entries = fields[key]
            if not isinstance(entries, list):
                raise ValueError(f'"{key}" is not a list of terms')
            width = fields.get("num_qubits")
    for number, entry in enumerate(entries, 1):
        term = _json_term(f"term {number}", entry)
        if width is not None and not _equals(len(str(term.label).strip()), width):
            raise ValueError(
                f'the label in {term.where} is {term.label!r}, and "num_qubits" is {width!r}. '
                "Give a letter for every qubit"
            )
        yield term


def _equals(count: int, written: Any) -> bool:
    """Whether a JSON value is this whole number, as 3, 3.0 and "3" all are 3."""
    return _NUMBER.fullmatch(str(written).strip()) is not None and float(written) == count


def _json_term(where: str, entry: Any) -> _Term:
    """One term, from a pair [label, coefficient] or an object with "label" and "coeff"."""
    if isinstance(entry, _Object) and {"label", "coeff"} <= (fields := dict(entry)).keys():
        for name in fields.keys() - {"label", "coeff"}:
            if re.search("^im|imag|phase|sign", name.lower()) and fields[name]:
                raise ValueError(f'{where} has the field "{name}". Put that into its "coeff"')
        return _Term(where, fields["label"], fields["coeff"])
    if isinstance(entry, list | tuple) and not isinstance(entry, _Object) and len(entry) == 2:
        return _Term(where, *entry)
    raise ValueError(
        f'{where} is neither [label, coefficient] nor an object with "label" and "coeff"'
    )


def _from_text(text: str) -> Iterator[_Term]:
    """A term takes one line, or two with its label on the first."""
    lines = [
        (number, line)
        for number, whole in enumerate(text.splitlines(), 1)
        if (line := whole.partition("#")[0].strip()).strip(_AROUND)
    ]
    header = _header_place([line for _, line in lines])
    if header is not None:
        lines[header:] = _without_notes(lines[header:])
    # Pandas and R write each row's number first, under a column that has no name.
    numbered = header is not None and _UNNAMED_FIRST.match(lines[header][1])
    has_imaginary = any(_IMAGINARY_COLUMN.search(line) for _, line in lines)
    waiting = None
    for number, whole in lines[0 if header is None else header + 1 :]:
        line = (_ROW_NUMBER.sub("", whole) if numbered else whole).strip(_AROUND)
        where = f"line {number}"
        match = _LABEL.search(line)
        rest = [part.strip(_AROUND) for part in _LABEL.split(line)]
        if waiting is not None:
            if match:
                break
            yield _Term(f"lines {waiting[0]} and {number}", waiting[1], line)
            waiting = None
        elif match and rest == ["", ""]:
            waiting = number, line
        elif match and has_imaginary and _EMPTY_CELL.match(line, match.end()):
            raise ValueError(f"{where} has an empty cell where the real part belongs. Fill it in")
        elif match and len(rest) == 2 and not all(rest):
            yield _Term(where, match.group(), _by_columns("".join(rest)))
        else:
            raise ValueError(f"{where} is {line[:60]!r}. {_FORMS}; start a comment with #")
    if waiting is not None:
        raise ValueError(f"the label on line {waiting[0]} has no coefficient after it")


def _without_notes(table: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The numbered lines of a table, from its header on, less any columns of notes."""
    header = table[0][1]
    delimiter = max(",;\t", key=header.count)
    [names] = csv.reader([header], delimiter=delimiter)
    notes = {place for place, name in enumerate(names) if _NOTES.fullmatch(name.strip())}
    if not notes or len(names) - len(notes) < 2:
        return table
    shorter = []
    for number, line in table:
        [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        # A further cell may be half of a number that has a decimal comma.
        if len(cells) > len(names):
            raise ValueError(
                f"line {number} has {len(cells)} cells, and the header has {len(names)}. Put "
                f"quotes around any cell that holds {delimiter!r}"
            )
        kept = (cell for place, cell in enumerate(cells) if place not in notes)
        shorter.append((number, delimiter.join(kept)))
    return shorter


def _header_place(lines: Sequence[str]) -> int | None:
    """Which line has the names of the columns. Any lines above it are a title."""
    place = None
    for index, whole in enumerate(lines):
        line = whole.strip(_AROUND)
        if _PART_OF_A_TERM.fullmatch(line):
            break
        fields = re.split(f"[{re.escape(_AROUND)}]+", line)
        # "XX nan" is a bad term. "XY model of spins" may be a title, or the names of columns.
        if _HEADER.fullmatch(line) and (len(fields) > 2 or not any(map(_LABEL.fullmatch, fields))):
            place = index
    return place


def _by_columns(coefficient: str) -> str | _Object:
    """Split a real column from an imaginary one, unless they could be one number.

    "0,5" may be a half, "1 000" a thousand, "1,000.5" more, and "1.000,5" the same.
    """
    columns = re.split(r"[\s\"']*[,;|\s][\s\"']*", coefficient)
    if len(columns) != 2 or not all(map(_NUMBER.fullmatch, columns)):
        return coefficient
    if _ONE_NUMBER.fullmatch(coefficient) and not coefficient.endswith(",0"):  # Both are the same.
        return coefficient
    return _Object(zip(("real", "imag"), columns, strict=True))


def _label(term: _Term, first: _Term) -> str:
    if not isinstance(term.label, str) or not _LABEL.fullmatch(label := term.label.strip()):
        raise ValueError(f"the label in {term.where} is {term.label!r}. Use only I, X, Y and Z")
    if len(label) != len(first.label.strip()):
        raise ValueError(
            f"the label in {term.where} has {len(label)} letters, and the first has "
            f"{len(first.label.strip())}. Give a letter for every qubit"
        )
    return label.upper()


def _coefficient(term: _Term) -> complex:
    """A term's coefficient as a finite number. ValueError for any form that could be misread."""
    given = term.coefficient
    if isinstance(given, _Object):
        if not {"real"} <= (given := dict(given)).keys() <= {"real", "imag"}:
            raise ValueError(
                f'the coefficient in {term.where} has the fields {sorted(given)}. Give "real", and '
                'no other but "imag"'
            )
        parts = [given["real"], given.get("imag", 0)]
    else:
        parts = [given, 0]
    if any(re.fullmatch(r"\s*\([\d.\s]+\)\s*", str(part)) for part in parts):
        raise ValueError(
            f"the coefficient in {term.where} is {given!r}, which a spreadsheet means as negative. "
            "Write it with its sign, and without brackets"
        )
    try:
        real, imaginary = (complex(re.sub(r"\s*([+-])\s*", r"\1", str(part))) for part in parts)
        if np.isfinite(value := real + 1j * imaginary):
            return value
    except ValueError:
        pass
    raise ValueError(
        f"the coefficient in {term.where} is {str(given)[:60]!r}. Give one finite number, with a "
        "point for its decimals and no other separator"
    )


def _hermitian(operator: SparsePauliOp) -> SparsePauliOp:
    worst = int(np.abs(operator.coeffs.imag).argmax())
    if abs(operator.coeffs[worst].imag) > 1e-8 * np.abs(operator.coeffs).max():
        raise ValueError(
            f"a term has the complex coefficient {operator.coeffs[worst]:g}, so it is not Hermitian"
        )
    return SparsePauliOp(operator.paulis, operator.coeffs.real)
