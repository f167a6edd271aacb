"""Writing files so that a failure leaves the old ones intact, and the optional packages that files need."""

import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pp_linopf.errors import InvalidInput, listed

PathLike = str | os.PathLike[str]

_DRAFT = ".pp_linopf-"
_OWNER = stat.S_IRUSR | stat.S_IWUSR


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


def reason_of(error: BaseException) -> str:
    """For a message. Some errors have no text of their own, such as Python's `MemoryError`."""
    if isinstance(error, MemoryError):
        return f"there is not enough memory ({error})" if str(error) else "there is not enough memory"
    return str(getattr(error, "strerror", None) or error) or type(error).__name__


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except Exception as error:  # The writers of workbooks and databases have errors of their own.
        is_locked = isinstance(error, PermissionError) and path.is_file()
        hint = ". If it is open in another program, close it there" * is_locked
        raise InvalidInput(f"cannot write {path}: {reason_of(error)}{hint}") from error


@contextmanager
def _draft_folder(parent: Path) -> Iterator[Path]:
    """An ordinary folder, which is removed with the files that are left in it.

    On Windows the folders of `tempfile` admit their owner alone, and a file keeps that rule when it is moved out.
    Colleagues could then not open a result on a shared drive.
    """
    (folder := parent / f"{_DRAFT}{secrets.token_hex(4)}").mkdir()
    try:
        yield folder
    finally:
        with suppress(OSError):
            for file in folder.iterdir():
                if not file.is_symlink():
                    file.chmod(_OWNER)  # Windows deletes no file that is read-only.
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Give a path beside the target, and move the file from there once it is complete and closed."""
    check_writable(path)
    with _reporting(path):
        if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
            yield path
            return
        target = path.resolve()
        with _draft_folder(target.parent) as folder:
            yield (draft := _start_draft(folder / f"draft{path.suffix.lower()}", target))
            _move(draft, target)


def write_files(folder: Path, files: Iterable[tuple[str, Callable[[Path], object]]]) -> None:
    """Write all of some files, each given by its name and its writer, or none. Other files in the folder stay."""
    check_writable(folder, folder=True)
    is_new = not folder.exists()
    try:
        with _reporting(folder):
            folder.mkdir(exist_ok=True)
            with _draft_folder(folder) as drafts:
                names = []
                for name, write in files:
                    check_writable(target := folder / name)
                    with _reporting(target):
                        write(_start_draft(drafts / name, target))
                    names.append(name)
                _move_all(names, drafts, folder)
    except BaseException:
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise


def _start_draft(draft: Path, target: Path) -> Path:
    """Those who may not read the target may not read its draft either."""
    if target.exists():
        draft.touch(stat.S_IMODE(target.stat().st_mode) | _OWNER)
    return draft


def _move(draft: Path, target: Path) -> None:
    if target.exists():
        shutil.copymode(target, draft)
    os.replace(draft, target)


def _move_all(names: list[str], drafts: Path, folder: Path) -> None:
    """Any move can fail, as when Excel has the file open. The old files are copied first, so that they can return."""
    with _draft_folder(folder) as copies:
        for name in names:
            if os.path.lexists(old := folder / name):
                with _reporting(old):
                    shutil.copy2(old, copies / name, follow_symlinks=False)
        try:
            for name in names:
                with _reporting(folder / name):
                    _move(drafts / name, folder / name)
        except BaseException as error:  # Ctrl+C must not leave the files of two studies either.
            moved = [name for name in names if not (drafts / name).exists()]
            if stuck := [name for name in moved if not _put_back(copies / name, folder / name)]:
                kept = copies.rename(folder / copies.name.replace(_DRAFT, "old-files-"))
                raise InvalidInput(
                    f"{reason_of(error)}. {folder} now mixes two exports, since {listed(stuck)} could not be taken "
                    f"back. The files that they replaced are in {kept}"
                ) from error
            raise


def _put_back(copy: Path, target: Path) -> bool:
    """Restore a file from its copy, and say if that worked. With no copy the file is new, and is deleted."""
    try:
        if os.path.lexists(copy):
            os.replace(copy, target)
        else:
            target.unlink()
    except OSError:
        return False
    return True
