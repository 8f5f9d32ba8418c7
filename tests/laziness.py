"""For tests that Dask computes nothing early."""

import dask


def forbid_compute():
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    return dask.config.set(scheduler=refuse)
