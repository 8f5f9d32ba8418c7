"""Record what version 0.2.0 gives. It runs only with that version's code:

    git worktree add ../released c44d383
    PYTHONPATH=../released python tests/released/generate_020.py

Run it to record a case that was added. A store that exists is never written again.
"""

import sys
import tempfile
from pathlib import Path
from unittest import mock

import added_in_020 as added
import exact_fits
import interface
import old_stores
from generate import accepted_options, write
from records import HERE, plain

import cssd_xr as cx


def params_and_result(x, y, keywords):
    fit = cx.fit(x, y, **keywords)
    exact = not any(fit.params[name] for name in ("robust", "local_noise", "period"))
    return {"params": plain(fit.params)} | ({"result": exact_fits.of_fit(fit)} if exact else {})


def store(name, folder):
    if not old_stores.location(stored := added.stored(name)).exists():
        added.write_store(name, HERE / added.FOLDER)
    views = [old_stores.contents, old_stores.table, old_stores.csv_table, old_stores.info]
    views += [added.curves] if "keep" not in added.JOBS[name][1] else []
    found = {view.__name__: view(stored) for view in views}
    return found | ({"geotiff": added.geotiff(stored, folder)} if name in added.MAPPED else {})


def main(folder):
    if cx.__version__ != added.FOLDER:
        sys.exit(f"This is cssd-xr {cx.__version__}. {__doc__}")
    (HERE / added.FOLDER).mkdir(exist_ok=True)
    with mock.patch.object(interface, "OPTIONS", added.OPTIONS):
        options = {method: accepted_options(method, folder) for method in ("fit", "cv", "path")}
    fits = added.FITS_WITH_PARAMS
    for name, content, depth in [
        ("interface", {name: describe() for name, describe in added.PARTS.items()}, 3),
        ("options", options, 2),
        ("exact_fits", {name: call() for name, call in added.CASES.items()}, 1),
        ("params", {name: params_and_result(*fit) for name, fit in fits.items()}, 2),
        ("old_stores", {name: store(name, folder) for name in added.JOBS}, 2),
    ]:
        write(added.stored(name), content, depth)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
