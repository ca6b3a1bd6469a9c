"""Each element's hourly power in SimBench's grids, held against SimBench's own.

python -m benchmarks.simbench_profiles [CODE ...]

Without codes it takes every grid of up to 600 buses. The exit code is 1 if any element differs.
"""

import argparse
import copy
import sys
import warnings
from collections import Counter

import numpy as np
import simbench

import stochplan
from stochplan.grid.formats.from_simbench import simbench_net
from stochplan.inputs.study import Inputs
from stochplan.model.components.existing import add_generators, add_loads
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Adjustments

MOST_BUSES = 600
TOLERANCE_MW = 1e-9
QUARTERS = 4
DRAWS = {"load": 1, "storage": 1, "sgen": -1, "gen": -1}


def largest_error_mw(net, source) -> float:
    """Over all hours: of each element's power as it is read, and of each bus's net load as the model has it."""
    with warnings.catch_warnings(action="ignore"):
        absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    inputs = Inputs(stochplan.load_case({"grid": {"source": source}}))
    grid, errors = inputs.grid, []
    units = {unit.name: (sign, unit) for sign, own in ((1, grid.loads), (-1, grid.generators)) for unit in own}
    factors = {name: column.to_numpy() for name, column in grid.profiles.items()}
    net_load_mw = np.zeros((len(inputs.hours), len(grid.buses)))
    for (kind, column), table in absolute.items():
        is_named = max(Counter(net[kind]["name"]).values(), default=1) == 1
        for index, quarters in table.items():
            if kind == "gen" and net.gen.at[index, "slack"]:
                continue
            sign, unit = units[net[kind].at[index, "name"] if is_named else f"{kind} {index}"]
            expected = DRAWS[kind] * quarters.to_numpy().reshape(-1, QUARTERS).mean(axis=1)
            if column == "p_mw":
                errors.append(np.abs(sign * unit.power_mva.real * factors[unit.p_profile] - expected).max())
                net_load_mw[:, unit.bus] += expected
            else:
                errors.append(np.abs(sign * unit.power_mva.imag * factors[unit.q_profile] - expected).max())
    model = Builder(inputs, Adjustments())
    add_loads(model)
    add_generators(model)
    for power in model.fixed_power:
        net_load_mw -= np.outer(power.profile.values, power.power_mva.real) * (1 if power.is_load else -1)
    return float(max(*errors, np.abs(net_load_mw).max()))


def _without_dc_lines(net):
    """Two transmission grids have some, and those are refused. They follow no profile."""
    net = copy.deepcopy(net)
    net.dcline["in_service"] = False
    return net


def small_codes() -> list[str]:
    """Those that may have few enough buses. A grid with all its subgrids, or below extra-high voltage, has more."""
    codes = simbench.collect_all_simbench_codes()
    return [code for code in codes if not any(part in code for part in ("complete", "EHVHV", "MVLV-rural-all"))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("codes", nargs="*")
    named, errors = parser.parse_args().codes, {}
    for code in named or small_codes():
        net = simbench_net(code)
        if named or len(net.bus) <= MOST_BUSES:
            errors[code] = largest_error_mw(net, _without_dc_lines(net) if len(net.dcline) else f"simbench:{code}")
            print(f"{code}: {len(net.bus)} buses, largest error {errors[code]:.1e} MW", flush=True)
    wrong = [code for code, error_mw in errors.items() if not error_mw <= TOLERANCE_MW]
    print(f"{len(errors) - len(wrong)} of {len(errors)} grids agree.", *wrong)
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
