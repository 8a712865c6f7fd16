"""Compiled solver code on disk. Whatever goes wrong here costs a compilation and nothing else.

Loading a file runs its code, so only the user's own files are read, and only if they are whole.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import pickle
import platform
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from swa_jax._xla import kernels

MAX_BYTES = 2**28  # Some hundred sets of shapes. The files used longest ago go first.
SUFFIX = ".swacode"
_PROCESSOR = "flags", "model", "vendor", "Features", "CPU"  # The lines of /proc/cpuinfo.
# JAX's settings count as changing the code, unless they are of these kinds. So does any new one.
_HARMLESS = re.compile(
    # The solver's own code is compiled under fixed modes.
    "debug_nans|debug_infs|_promotion|disable_jit|default_device|_guard"
    "|_log|logging|explain|cache|traceback|dump|pprint|timeout|_address"
)


def folder() -> Path | None:
    """Return the cache's folder, or None if the cache is off, or the user has no home."""
    with contextlib.suppress(RuntimeError):
        if (chosen := os.environ.get("SWA_JAX_CACHE")) is not None:
            return Path(chosen).expanduser() if chosen else None
        base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        return (Path(base) if base else Path.home() / usual) / "swa-jax"
    return None


def settings() -> tuple[Any, ...]:
    """Return those of JAX's settings that may change compiled code."""
    values = jax.config.values
    return tuple((name, str(values[name])) for name in _relevant(tuple(values)))


@functools.cache
def _relevant(names: tuple[str, ...]) -> list[str]:
    return sorted(name for name in names if not _HARMLESS.search(name))


def path_for(description: str, device: Any) -> Path | None:
    """Return the file for this program, on this kind of machine with these versions and flags.

    JAX's own key hashes the lowered program. Here the source and the settings stand for that, which
    spares the tracing.
    """
    if (place := folder()) is None:
        return None
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    flags += [word for word in sys.argv if word.startswith("--xla")]
    key = repr(
        (description, flags, settings(), kernels.ENABLED, _hardware(device), _installation())
    )
    return place / (hashlib.sha256(key.encode()).hexdigest()[:40] + SUFFIX)


def _hardware(device: Any) -> tuple[Any, ...]:
    """Return a description of the device.

    A card that is split into parts keeps its name, but has fewer cores.
    """
    details = [getattr(device, name, None) for name in ("compute_capability", "core_count")]
    client = device.client.platform_version, len(device.client.devices())
    return device.platform, device.device_kind, device.id, *client, *details


@functools.cache
def _installation() -> tuple[str, ...]:
    source, processor = hashlib.sha256(), platform.processor()
    for file in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source.update(file.read_bytes())
    # A home folder may be shared by machines whose processors have different instructions.
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        first = itertools.takewhile(str.strip, lines)
        processor = "".join(line for line in first if line.startswith(_PROCESSOR))
    versions = jax.__version__, jaxlib.version.__version__, np.__version__
    system = sys.platform, platform.machine(), platform.python_version()
    return source.hexdigest(), processor, *system, *versions


def load(path: Path | None, device: Any) -> tuple[Any, Any] | None:
    """Return the compiled program and the notes that were stored with it."""
    if path is None:
        return None
    try:
        with path.open("rb") as file:
            about, checksum, data = os.fstat(file.fileno()), file.read(32), file.read()
        foreign = hasattr(os, "getuid") and (about.st_uid != os.getuid() or about.st_mode & 0o022)
        if foreign or checksum != _checksum(path, data):
            raise ValueError("The file is not to be trusted.")
        code, notes = pickle.loads(data)
        compiled = serialize_executable.deserialize_and_load(
            *code, backend=device.client, execution_devices=[device]
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return compiled, notes


def store(path: Path, compiled: Any, notes: Any) -> None:
    """Write the program to its file atomically, so that several processes may fill the cache at
    once.
    """
    with contextlib.suppress(Exception):
        data = pickle.dumps((serialize_executable.serialize(compiled), notes))
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(SUFFIX, "draft-", path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(path, data) + data)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(path.parent)


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def _trim(place: Path) -> None:
    files, total = [(file.stat(), file) for file in place.glob("*" + SUFFIX)], 0
    for about, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        total += about.st_size
        if total > MAX_BYTES:
            file.unlink(missing_ok=True)
