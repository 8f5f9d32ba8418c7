"""Writing a file that was asked for, and harming nothing else."""

import contextlib
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from ..readers.locations import Location
from ..readers.retrying import retried


@contextlib.contextmanager
def replacing(output: str) -> Iterator[Path]:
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
            retried(target.filesystem.put_file)(str(partial), target.path)
