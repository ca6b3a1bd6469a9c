"""The AC power flow of any grid by Newton-Raphson, for many cases at once, in power-grid-model."""

from typing import Any

import numpy as np

from stochplan.grid.ac.sweeps import Drawn, Flows
from stochplan.grid.network import Grid
from stochplan.parallel.cores import MOST_THREADS, usable_cores

LEAST_CASES_PER_THREAD = 16
WATTS_PER_PU = 1e6
STIFF_SOURCE_VA = 1e20


def newton_raphson(grid: Grid, drawn: Drawn, source_pu: np.ndarray) -> Flows:
    """`source_pu` is cases by sources."""
    import power_grid_model as pgm

    kinds = (pgm.LoadGenType.const_power, pgm.LoadGenType.const_impedance, pgm.LoadGenType.const_current)
    parts = {kind: power_mva for kind, power_mva in zip(kinds, drawn, strict=True) if power_mva is not None}
    drawn_va = np.hstack(list(parts.values())) * WATTS_PER_PU
    model = pgm.PowerGridModel(_components(pgm, grid, list(parts)))
    wanted, at_ends = {"node": ["u_pu", "u_angle"], "source": ["p", "q"]}, ["p_from", "q_from", "p_to", "q_to"]
    out = model.calculate_power_flow(
        update_data={
            "sym_load": {"p_specified": drawn_va.real.copy(), "q_specified": drawn_va.imag.copy()},
            "source": {"u_ref": np.ascontiguousarray(source_pu, dtype=float)},
        },
        error_tolerance=1e-8,
        max_iterations=40,
        threading=_threads(len(source_pu)),
        continue_on_batch_error=True,
        output_component_types=wanted | ({"generic_branch": at_ends} if grid.branches else {}),
    )
    ends = out.get("generic_branch", dict.fromkeys(at_ends, np.zeros((len(source_pu), 0))))
    with np.errstate(invalid="ignore", over="ignore"):
        flows = Flows(
            out["node"]["u_pu"] * np.exp(1j * out["node"]["u_angle"]),
            (ends["p_from"] + 1j * ends["q_from"]) / WATTS_PER_PU,
            (ends["p_to"] + 1j * ends["q_to"]) / WATTS_PER_PU,
            (out["source"]["p"] + 1j * out["source"]["q"]) / WATTS_PER_PU,
        )
    for values in flows if model.batch_error is not None else ():
        values[model.batch_error.failed_scenarios] = complex(np.nan, np.nan)
    return flows


def _threads(cases: int) -> int:
    """The library takes -1 for none besides its own."""
    threads = min(usable_cores(), MOST_THREADS, cases // LEAST_CASES_PER_THREAD)
    return threads if threads > 1 else -1


def _components(pgm: Any, grid: Grid, load_types: list[Any]) -> dict[str, np.ndarray]:
    components: dict[str, np.ndarray] = {}

    def add(kind: str, count: int, **columns: Any) -> None:
        table = pgm.initialize_array("input", kind, count)
        table["id"] = sum(map(len, components.values())) + np.arange(count)
        for name, values in columns.items():
            table[name] = values
        components[kind] = table

    def column(elements: tuple[Any, ...], name: str) -> np.ndarray:
        return np.array([getattr(element, name) for element in elements])

    buses, branches, sources = np.arange(len(grid.buses)), grid.branches, grid.sources
    # At 1 kV and 1 MVA one ohm is one per unit.
    add("node", len(buses), u_rated=1000.0)
    impedance, shunt = column(branches, "impedance_pu"), column(branches, "shunt_pu")
    add(
        "generic_branch",
        len(branches),
        from_node=column(branches, "from_bus"),
        to_node=column(branches, "to_bus"),
        from_status=1,
        to_status=1,
        r1=impedance.real,
        x1=impedance.imag,
        g1=shunt.real,
        b1=shunt.imag,
        k=column(branches, "ratio"),
        theta=column(branches, "shift_rad"),
    )
    add(
        "source",
        len(sources),
        node=column(sources, "bus"),
        status=1,
        u_ref=column(sources, "voltage_pu"),
        u_ref_angle=column(sources, "angle_rad"),
        sk=STIFF_SOURCE_VA,
    )
    earth = column(grid.buses, "shunt_pu")
    add("shunt", len(buses), node=buses, status=1, g1=earth.real, b1=earth.imag)
    add(
        "sym_load",
        len(buses) * len(load_types),
        node=np.tile(buses, len(load_types)),
        status=1,
        type=np.repeat(load_types, len(buses)),
        p_specified=0.0,
        q_specified=0.0,
    )
    return components
