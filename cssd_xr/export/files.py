"""Writing a file that was asked for, and harming nothing else."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..readers.locations import Location
from ..readers.retrying import retried


@contextlib.contextmanager
def replacing(output: str, sidecars: Sequence[str] = ()) -> Iterator[Path]:
    """A local file to write, which takes the place of `output` only once it is whole.

    A pipe or a device is written to and stays what it is, and so does a link. Files with the
    further suffixes `sidecars` come along, and those of the old output go.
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
            with partial.open("r+b") as file:
                os.fsync(file.fileno())  # Some file systems tell only now that they are full.
            partial.replace(place)
            for suffix in sidecars:
                new, old = (Path(f"{each}{suffix}") for each in (partial, target.url))
                shutil.move(new, old) if new.exists() else old.unlink(missing_ok=True)
        except OSError as error:
            error.add_note(f"{output} was not written, and is as it was.")
            raise
        finally:
            for suffix in "", *sidecars:
                Path(f"{partial}{suffix}").unlink(missing_ok=True)
        return
    with tempfile.TemporaryDirectory() as folder:
        yield (partial := Path(folder, target.name))
        if target.is_local:
            with partial.open("rb") as source, place.open("wb") as sink:
                shutil.copyfileobj(source, sink)
        else:
            retried(target.filesystem.put_file)(str(partial), target.path)
            for suffix in sidecars:
                new, beside = (
                    Path(f"{partial}{suffix}"),
                    Location(target.url + suffix, target.options),
                )
                beside.write(new.read_bytes()) if new.exists() else beside.remove()
