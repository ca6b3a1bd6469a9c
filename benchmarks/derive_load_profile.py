"""Derive the bundled hourly load profile from the SimBench package.

python benchmarks/derive_load_profile.py stochplan/examples/simbench_load.csv
"""

import sys
from pathlib import Path

import pandas as pd
import simbench

GRID = "1-MV-semiurb--0-sw"
CREDIT = f"""\
# The total load of SimBench grid {GRID}, per unit of its peak: hourly means of the first 365 days of 2016,
# put on the calendar of 2021, which starts on the same weekday.
# Contains information from SimBench (Meinecke et al. 2020, simbench.de), which is made available under the
# Open Database License (ODbL) 1.0, opendatacommons.org/licenses/odbl/1-0. This table is under that licence too.
"""


def main(path: Path) -> None:
    net = simbench.get_simbench_net(GRID)
    peaks_mw = net.load.groupby("profile")["p_mw"].sum()
    total_mw = sum(net.profiles["load"][f"{name}_pload"] * peak for name, peak in peaks_mw.items())
    hourly = total_mw.to_numpy()[: 4 * 8760].reshape(-1, 4).mean(axis=1)
    times = pd.date_range("2021-01-01", periods=8760, freq="h").strftime("%Y-%m-%d %H:%M")
    table = pd.DataFrame({"time": times, "load_pu": (hourly / hourly.max()).round(4)})
    path.write_text(CREDIT + table.to_csv(index=False))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
