"""Writing a file that a command was asked for, and harming nothing else."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from ..batch.store import read_manifest
from ..readers.locations import Location
from ..readers.retrying import patient


def check_output(output: str, store: Location) -> None:
    """Refuse a folder, and an input of the job that made the store."""
    target = Location.of(output)
    entry = target.entry()
    if output.endswith(("/", os.sep)) or (entry and not entry.is_file):
        raise IsADirectoryError(f"{output} is a folder. Give the name of a file in it.")
    sources = (read_manifest(store) or {}).get("source", []) if entry else []
    if any(Location(source).contains(target) for source in sources):
        raise FileExistsError(f"{output} is an input of the job. Choose another name.")


@contextlib.contextmanager
def delivering(output: str) -> Iterator[Path]:
    """A local file to write, which takes the place of `output` only once it is whole.

    A pipe or a device is written to and stays what it is, and so does a link.
    """
    target = Location.of(output)
    place = Path(target.url)
    if target.is_local and (place.is_file() or not place.exists()):
        place = place.resolve()
        place.parent.mkdir(parents=True, exist_ok=True)
        partial = place.with_name(f".{uuid.uuid4().hex[:8]}.{place.name}")
        try:
            yield partial
            if place.exists():
                shutil.copymode(place, partial)
            partial.replace(place)
        finally:
            partial.unlink(missing_ok=True)
        return
    with tempfile.TemporaryDirectory() as folder:
        yield (partial := Path(folder, target.name))
        if target.is_local:
            with partial.open("rb") as source, place.open("wb") as sink:
                shutil.copyfileobj(source, sink)
        else:
            patient(target.filesystem.put_file)(str(partial), target.path)
