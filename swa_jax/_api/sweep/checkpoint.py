"""A sweep's finished batches on disk.

The checkpoint file holds the first batch, and each later one gets a file of its own beside it, so
no batch is written more than twice. At the end the checkpoint file takes them all.
"""

import contextlib
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from swa_jax._api.sweep import migration
from swa_jax._api.sweep.identity import differences
from swa_jax._api.sweep.runs import Runs
from swa_jax._run.result import Result
from swa_jax._storage import files as storage


class Checkpoint:
    def __init__(self, path: Any, identity: dict[str, Any], runs: Runs) -> None:
        self._path, self._identity = storage.check_path(path), identity
        self._runs, self._count = runs, runs.count
        self._folder = self._path.with_name(self._path.name + ".parts")
        # Parts carry this, so that those of a checkpoint that was deleted are not taken up.
        self._id = uuid.uuid4().hex[:12]
        self._finished = False
        self.batch_size: int | None = None

    def read(self) -> Iterator[Result]:
        """Return the stored runs, in order. Nothing on disk is changed."""
        done, path, translated = 0, self._path, migration.identities(self._runs, self._identity)
        while done < self._count and path.exists():
            header, results = storage.read(path)
            sweep: Any = header.get("sweep", {})
            if sweep and header["version"] <= migration.LAST_BY_TEXT:
                sweep, results = translated(sweep), migration.results(results, self._runs)
            wrong = differences(sweep, self._identity) if sweep else ["kind of file"]
            if not wrong and sweep["start"] != done:
                wrong = ["place in the sweep"]
            if wrong:
                raise ValueError(
                    f"{path} is not a checkpoint of this sweep: it differs in {', '.join(wrong)}. "
                    "It was left as it is. Give this sweep another checkpoint path, or run the "
                    "sweep that wrote it."
                )
            self._id, self.batch_size = sweep["id"], sweep["batch_size"]
            self._finished = sweep["finished"]
            yield results
            done += len(results.status)
            path = self._part(done)

    def check_writable(self) -> None:
        if not self._finished:
            storage.check_writable(self._path)

    def add(self, start: int, results: Result) -> None:
        if start:
            self._folder.mkdir(exist_ok=True)
        self._write(self._part(start) if start else self._path, start, results)

    def finish(self, results: Result) -> None:
        if not self._finished:
            self._write(self._path, 0, results)
        with contextlib.suppress(OSError):  # The results are safe, whatever is left over.
            storage.remove_drafts(self._path)
            for part in self._folder.glob(f"*{self._id}-*"):
                part.unlink()
            self._folder.rmdir()

    def _part(self, start: int) -> Path:
        return self._folder / f"{self._id}-{start:09}.npz"

    def _write(self, path: Path, start: int, results: Result) -> None:
        finished = len(results.status) == self._count
        place = {
            "id": self._id,
            "start": start,
            "batch_size": self.batch_size,
            "finished": finished,
        }
        storage.write(path, results, sweep=self._identity | place)
        self._finished = finished
