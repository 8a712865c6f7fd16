"""The file format: a versioned `.npz`, written atomically. docs/storage.md describes it."""

import contextlib
import errno
import glob
import io
import json
import os
import stat
import sys
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from swa_jax._storage import trees

FORMAT, VERSION = "swa-jax", 4

PathLike = str | os.PathLike[str]


def save(path: PathLike, value: Any) -> None:
    """Store a `Result`, a `State`, a batch of either, or any pytree of those and of arrays.

    The file is replaced atomically: after a crash or a full disk it is either old or new. It
    keeps its permissions, and one that is read-only is refused.
    """
    write(check_path(path), value)


def load(path: PathLike) -> Any:
    """Read what `save` stored, or the results of a finished sweep from its checkpoint."""
    header, value = read(check_path(path))
    if (sweep := header.get("sweep")) and not sweep["finished"]:
        raise ValueError(
            f"{path} is part of an unfinished sweep. Call sweep again with the same checkpoint "
            "to finish it."
        )
    return value


def check_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"The path must be a str or a Path, not a {type(path).__name__}. "
            "In save, the path comes first."
        )
    return Path(os.path.realpath(Path(path).expanduser()))


def write(path: Path, value: Any, **more: Any) -> None:
    """Store `value`, with `more` entries in the header."""
    arrays: dict[str, Any] = {}
    tree = trees.encode(value, arrays, "data")
    header = json.dumps({"format": FORMAT, "version": VERSION, "tree": tree, **more})
    with _draft(path) as draft:
        with draft.open("wb") as file:
            _inherit(draft, path)
            np.savez(file, header=np.array(header.encode()), **arrays)
            file.flush()
            _sync(file.fileno())
        os.replace(draft, path)
    # The new name must reach the disk before any file that it supersedes is removed.
    with contextlib.suppress(OSError):  # Not every system can open a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _inherit(draft: Path, path: Path) -> None:
    """Take on the owner and the permissions of the file, before there is anything to read."""
    with contextlib.suppress(FileNotFoundError):
        old = path.stat()
        for owner in (-1, old.st_uid):  # Only the superuser can set the second.
            with contextlib.suppress(AttributeError, OSError):
                os.chown(draft, owner, old.st_gid)
        with contextlib.suppress(PermissionError):  # Some file systems have no permissions.
            draft.chmod(stat.S_IMODE(old.st_mode))


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # There, fsync leaves the data in the drive's own cache.
        import fcntl

        with contextlib.suppress(OSError):  # Not every file system can do it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def check_writable(path: Path) -> None:
    with _draft(path) as draft:
        draft.touch()


def remove_drafts(path: Path) -> None:
    """Remove what writers of this file left behind when they were killed."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.draft"):
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    # A rename would replace even a read-only file.
    if path.is_file() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        advice = "The file is read-only, and was left as it is. Allow writing, or use another path"
        raise PermissionError(errno.EACCES, advice, str(path))
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.draft")
    try:
        yield draft
    except OSError as error:
        advice = "Nothing was changed. Check that the folder exists, is writable and has room"
        raise OSError(error.errno, f"{error.strerror or error}. {advice}", str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def read(path: Path) -> tuple[dict[str, Any], Any]:
    """Return the header and the value."""
    with _opened(path) as (header, archive), _blame(path):
        arrays = {name.removesuffix(".npy"): _member(archive, name) for name in archive.namelist()}
        return header, trees.decode(header["tree"], arrays, header["version"])


def read_header(path: Path) -> dict[str, Any]:
    with _opened(path) as (header, _):
        return header


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], zipfile.ZipFile]]:
    with path.open("rb") as file:
        with _blame(path):
            archive = zipfile.ZipFile(file)
            header = json.loads(_member(archive, "header.npy").item())
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError("its header is of another format")
        if header["version"] > VERSION:
            raise ValueError(
                f"{path} has format version {header['version']}, which is newer than this "
                f"swa-jax can read ({VERSION}). Upgrade swa-jax. The file was left as it is."
            )
        yield header, archive


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Return one array of the file.

    It is read to its end, which `np.load` may not do, so that its checksum is verified.
    """
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)


@contextlib.contextmanager
def _blame(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Damaged bytes can upset any layer, in any way.
        raise ValueError(
            f"{path} is damaged, or was not written by swa-jax ({error}). It was left as it is. "
            "Restore it from a copy, or move it away to start afresh."
        ) from error
