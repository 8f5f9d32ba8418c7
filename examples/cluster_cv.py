"""Choose one bandwidth and one penalty for a whole image by grid search on a Dask cluster.

    python cluster_cv.py [--small]

Writes cluster_cv.png. For a cluster that already runs, give its address to Client instead.
"""

import sys

import numpy as np
from distributed import Client, LocalCluster

import cssd_xr as cx


def main(small=False):
    ndvi = (cx.datasets.cube(4, 4) if small else cx.datasets.cube()).ndvi.chunk(y=2)
    lazy = ndvi.cssd.cross_validate(
        "time",
        bandwidth=["30D", "60D", "120D", "240D", "480D", "960D"],
        penalty=[5, 10, 20, 40, 80, 160, np.inf],
        pool=["y", "x"],
    )

    with (
        LocalCluster(
            n_workers=1 if small else 2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        print("Dashboard:", client.dashboard_link)
        result = lazy.compute()

    pixel = result.isel(y=0, x=0)
    print(f"Chosen: bandwidth {pixel.bandwidth.item():g} days, penalty {pixel.penalty.item():g}")
    print(f"{result.n_jumps.sum().item()} jumps in {result.n_jumps.size} pixels")
    result.cssd.plot_cv().figure.savefig("cluster_cv.png")
    return result


if __name__ == "__main__":
    main(small="--small" in sys.argv)
