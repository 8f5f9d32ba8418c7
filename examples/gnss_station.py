"""From the daily positions of a GNSS station to its offsets, its velocity and a corrected series.

    python gnss_station.py [--small]

It makes up its own input: a station with a logged change of antenna, and an earthquake.
"""

import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

ANTENNA, EARTHQUAKE = "2012-05-01", "2013-09-17"


def write_station(n_years):
    time = pd.date_range("2010", periods=365 * n_years, name="time")
    years = np.arange(len(time)) / 365.25
    causes = np.column_stack(
        [years, np.sin(2 * np.pi * years), time >= ANTENNA, time >= EARTHQUAKE]
    )
    effects = [[12, -5, 2], [1, 1, 4], [2, -1, 12], [310, -120, 40]]
    noise = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(3, len(time)))).T
    positions = pd.DataFrame(causes @ effects + noise * [1, 1, 3], time, ["east", "north", "up"])
    positions.round(1).to_csv("station.csv")


def main(small=False):
    write_station(5 if small else 12)

    station = pd.read_csv("station.csv", index_col="time", parse_dates=True).to_xarray()
    model = {"model": "constant", "covariates": "time", "period": "365.25D"}
    result = station.cssd.fit("time", shared_jumps=True, known_jumps=[ANTENNA], **model).compute()

    print(result.cssd.jump_table()[["jump_location", "jump_size_east", "jump_size_up"]])
    velocity = 365.25 * result[["coefficient", "coefficient_stderr"]].squeeze(drop=True)
    print("In mm a year:", velocity.to_dataframe().round(2), sep="\n")
    result.cssd.corrected(station).to_dataframe().to_csv("corrected.csv")
    result.cssd.plot(station, view="corrected").figure.savefig("corrected.png")
    return velocity


if __name__ == "__main__":
    main(small="--small" in sys.argv)
