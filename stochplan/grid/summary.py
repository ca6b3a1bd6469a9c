"""A grid in a few figures."""

from typing import Any

import numpy as np

from stochplan.errors import InputError
from stochplan.grid.ac.power_flow import solve_base_case
from stochplan.grid.network import Grid
from stochplan.grid.sources import unenforced_limits
from stochplan.grid.topology import find_feeders

# The widest limits in common use. A file that states tighter ones gets a warning.
USUAL_LIMITS_PU = (0.9, 1.1)


def describe_grid(grid: Grid) -> dict[str, Any]:
    """Its size and its base case in AC. `buses` counts as the source does; `nodes` counts coupled buses once."""
    result = solve_base_case(grid)
    load_kw = 1000 * sum(load.power_mva.real for load in grid.loads)
    if not result.converged[0]:
        raise InputError(
            f"{grid.name}: the AC power flow finds no solution for its load of {load_kw:,.0f} kW. "
            "Check the units of its loads, impedances and voltages. A transmission grid may need the voltage "
            "control of its generators, which is not modelled."
        )
    voltage_pu = np.abs(result.voltage_pu[0])
    loading = [each / branch.rating_pu for each, branch in zip(result.current_pu[0], grid.branches, strict=True)]
    return {
        "buses": sum(bus.merged for bus in grid.buses),
        "nodes": len(grid.buses),
        "branches": len(grid.branches),
        "transformers": sum(branch.is_transformer for branch in grid.branches),
        "loops": len(find_feeders(grid).ties),
        "sources": [grid.buses[source.bus].name for source in grid.sources],
        "voltage_levels_kv": sorted({bus.voltage_kv for bus in grid.buses}, reverse=True),
        "load_kw": load_kw,
        "generation_kw": 1000 * sum(unit.power_mva.real for unit in grid.generators),
        "losses_kw": 1000 * float(result.losses_mw[0]),
        "min_voltage_pu": float(voltage_pu.min()),
        "min_voltage_bus": grid.buses[voltage_pu.argmin()].name,
        "max_voltage_pu": float(voltage_pu.max()),
        "max_loading": float(max(loading, default=0.0)) or None,
        "warnings": [*grid.warnings, *unenforced_limits(grid, *USUAL_LIMITS_PU)],
    }
