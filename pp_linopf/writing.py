"""Writing files so that a failure leaves the old ones whole, and the optional packages that files need."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pp_linopf.errors import InvalidInput

PathLike = str | os.PathLike[str]

_DRAFT = ".pp_linopf-"


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InvalidInput(f"{name} must be a path, not {path!r:.80}")
    return Path(path).expanduser()


def require(module: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise InvalidInput(f"{purpose} needs {module}: install pp_linopf with the extra 'excel'")


def check_writable(path: Path, *, folder: bool = False) -> None:
    if not path.parent.is_dir():
        raise InvalidInput(f"cannot write {path}: its folder does not exist")
    if path.exists() and path.is_dir() != folder:
        raise InvalidInput(f"cannot write {path}: it is {'a file, and a folder is needed' if folder else 'a folder'}")


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except Exception as error:  # The writers of workbooks and databases have errors of their own.
        raise InvalidInput(f"cannot write {path}: {getattr(error, 'strerror', None) or error}") from error


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Give a path beside the target, and move the file from there once it is complete."""
    check_writable(path)
    with _reporting(path):
        if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
            yield path
            return
        target = path.resolve()
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=_DRAFT) as folder:
            yield (draft := Path(folder) / f"draft{path.suffix.lower()}")
            _move(draft, target)


@contextmanager
def drafting_folder(path: Path) -> Iterator[Path]:
    """The same for several files. Other files in the folder stay."""
    check_writable(path, folder=True)
    with (
        _reporting(path),
        tempfile.TemporaryDirectory(dir=path if path.exists() else path.parent, prefix=_DRAFT) as own,
    ):
        yield Path(own)
        drafts = list(Path(own).iterdir())
        path.mkdir(exist_ok=True)
        for draft in drafts:
            check_writable(path / draft.name)
        for draft in drafts:
            _move(draft, path / draft.name)


def _move(draft: Path, target: Path) -> None:
    if target.exists():
        shutil.copymode(target, draft)
    os.replace(draft, target)
