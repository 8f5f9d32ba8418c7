"""``python -m cssd_xr``."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="cssd-xr")
