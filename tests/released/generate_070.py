"""Record what version 0.7.0 gives. It runs only with that version's code, and only once."""

import sys

import added_in_070 as added
from generate import write
from records import HERE

import cssd_xr as cx

if __name__ == "__main__":
    if cx.__version__ != added.FOLDER:
        sys.exit(f"This is cssd-xr {cx.__version__}. {__doc__}")
    (HERE / added.FOLDER).mkdir()
    added.write_stores()
    write(f"{added.FOLDER}/interface", {name: part() for name, part in added.PARTS.items()}, 3)
    stores = {name: added.contents(name) for name in (*added.RESULTS, *added.STATES)}
    write(f"{added.FOLDER}/old_stores", stores, 2)
