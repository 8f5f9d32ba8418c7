"""Record what version 0.1.0 gives. It runs only with that version's code:

    git worktree add ../released 5abed07
    PYTHONPATH=../released/src python tests/released/generate.py

Run it to record a case that was added. A store that exists is never written again.
"""

import json
import sys
import tempfile
from pathlib import Path

import exact_fits
import interface
import old_stores
from records import HERE, plain

import cssd_xr as cx


def write(name, content, depth):
    def text(value, level):
        """One entry to a line down to `depth`, so that a change shows as a short diff."""
        if level == depth or not isinstance(value, dict) or not value:
            return json.dumps(value, separators=(",", ":"), ensure_ascii=False)
        lines = [f"{json.dumps(key)}: {text(item, level + 1)}" for key, item in value.items()]
        indent = "\n" + " " * level
        return f"{{{indent} " + f",{indent} ".join(lines) + f"{indent}}}"

    (HERE / f"{name}.json").write_text(text(content, 0) + "\n", encoding="utf-8")


def accepted_options(method, folder):
    """The values of each option that pass as a keyword, a config key and a flag alike."""
    accepted = {}
    for name, values in interface.OPTIONS.items():
        for value in values:
            endings = interface.refusals(method, name, value, folder).values()
            if all("there is no such file" in ending for ending in endings):
                accepted.setdefault(name, []).append(value)
    return accepted


def params_and_result(x, y, keywords):
    fit = cx.fit(x, y, **keywords)
    exact = not fit.params["robust"] and fit.params["period"] is None
    return {"params": plain(fit.params)} | ({"result": exact_fits.of_fit(fit)} if exact else {})


def store(name):
    data, job = old_stores.JOBS[name]
    if not old_stores.location(name).exists():
        cx.run(data, old_stores.location(name), **job)
    views = [old_stores.contents, old_stores.table, old_stores.csv_table, old_stores.info]
    views += [old_stores.curves] if "keep" not in job else []
    return {view.__name__: view(name) for view in views}


def main():
    if cx.__version__ != "0.1.0":
        sys.exit(f"This is cssd-xr {cx.__version__}. {__doc__}")
    write("interface", {name: describe() for name, describe in interface.PARTS.items()}, 3)
    with tempfile.TemporaryDirectory() as folder:
        methods = "fit", "cv", "path"
        write("options", {each: accepted_options(each, Path(folder)) for each in methods}, 2)
    write("exact_fits", {name: call() for name, call in exact_fits.CASES.items()}, 1)
    fits = exact_fits.FITS_WITH_PARAMS
    write("params", {name: params_and_result(*fit) for name, fit in fits.items()}, 2)
    write("old_stores", {name: store(name) for name in old_stores.JOBS}, 2)


if __name__ == "__main__":
    main()
