"""Reads and writes the package's files: JSON with a format name, a version and a checksum."""

import codecs
import json
import os
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from ..common.hashing import digest

_Model = TypeVar("_Model", bound=BaseModel)
_PREFIX = "qiskit-compshadow/"

Migration = Callable[[dict[str, Any]], dict[str, Any]]
"""Turns the content of one version into that of the next."""


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Replace `path` with `text`, or leave it as it was."""
    path = Path(path).expanduser().resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("w", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def check_writable(folder: Path) -> None:
    """Make a folder for results, and raise ValueError if nothing can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else (error.strerror or str(error)).lower()
        raise ValueError(
            f"Results cannot be written to {folder}: {reason}. As --out or out=, give a folder "
            "that you can write to."
        ) from error


def save(path: str | os.PathLike[str], kind: str, version: int, content: BaseModel) -> None:
    """Write `content` as a file of this kind and version."""
    body = content.model_dump(mode="json")
    header = {"format": _PREFIX + kind, "version": version, "sha256": digest(body)}
    write_atomically(path, json.dumps({**header, "content": body}, indent=1) + "\n")


def load(
    path: str | os.PathLike[str],
    kind: str,
    model: type[_Model],
    migrations: Sequence[Migration] = (),
) -> _Model:
    """Read a file of this kind, and raise ValueError with the reason if it is anything else.

    `migrations` lead from version 1 to the latest, which is that of `model`.
    """
    version = len(migrations) + 1
    raw = Path(path).expanduser().read_bytes()
    foreign = f"{path} is not a CompShadow {kind} file. Check the path."
    try:
        document = json.loads(_decode(raw))
    except (ValueError, RecursionError) as error:
        head = raw[:400].replace(b"\0", b"")
        ours = _PREFIX.encode() in head or not head.strip() or head.lstrip().startswith(b"{")
        raise ValueError(_damaged(path, error) if ours else foreign) from error
    name = document.get("format") if isinstance(document, dict) else None
    if not isinstance(name, str) or not name.startswith(_PREFIX):
        raise ValueError(foreign)
    if name != _PREFIX + kind:
        raise ValueError(
            f"{path} is a CompShadow {name.removeprefix(_PREFIX)} file, not a {kind} file. Jobs "
            "open with load_job(), calibrations with load_calibrations(), and what was learned "
            "with load_learning()."
        )
    stated = document.get("version")
    if isinstance(stated, int) and stated > version:
        raise ValueError(
            f"{path} has format version {stated}, and this release reads up to {version}. "
            "Upgrade qiskit-compshadow."
        )
    known = type(stated) is int and stated >= 1
    if not known or document.get("sha256") != digest(document.get("content")):
        raise ValueError(_damaged(path, "its version or checksum is wrong"))
    with restoring(path):
        content = document["content"]
        for migrate in migrations[document["version"] - 1 :]:
            content = migrate(content)
        return model.model_validate(content)


@contextmanager
def restoring(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report content that makes no sense as damage to the file at `path`."""
    try:
        yield
    except ValidationError as error:
        raise ValueError(_damaged(path, error.errors()[0]["msg"])) from error
    except (ValueError, TypeError, LookupError, OverflowError, zlib.error) as error:
        raise ValueError(_damaged(path, error)) from error
    except MemoryError as error:
        raise ValueError(
            f"{path} holds more data than fits in memory. If it is not damaged, open it on a "
            "larger machine."
        ) from error


def _damaged(path: str | os.PathLike[str], reason: object) -> str:
    return f"{path} is cut short, edited or damaged ({reason}). Use another copy, or save it again."


def _decode(raw: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    text = raw.decode(json.detect_encoding(raw))
    return text.lstrip(codecs.BOM_UTF8.decode()).rstrip("\x1a\0")
