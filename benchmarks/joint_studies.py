"""The studies of de Lima et al. on a relative of their 24-node system. docs/study-data.md states the assumptions.

python -m benchmarks.joint_studies [--data DATA] --out DIR [--ranks 2]
"""

import argparse
from pathlib import Path

import networkx as nx
import pandas as pd
import tomli_w

import stochplan
from benchmarks import stand_ins
from benchmarks.measure import unless_interrupted
from benchmarks.study_data import parse_with_data

POWER_FACTOR = 0.9
CONDUCTOR_OHM_PER_KM, CONDUCTOR_MVA = 0.478, 9.0
RESISTIVE_SHARE = 0.8
# The paper's buses, and what its Table 3 implies for one unit. It counts a station's upkeep as a tenth of its price.
WIND_BUSES, STATION_BUSES = [3, 4, 5, 9, 11, 14, 16, 19], [3, 6, 8, 14, 15]
TURBINE_COST, PV_UNIT_COST, WITH_UPKEEP = 1_800_000, 60_000, 1.1
# It prints no sizes. The turbine's is that of the one behind the wind series.
TURBINE_KW, PV_UNIT_KW = 2000, 100
CO2_SHARES = (0.98, 0.96, 0.94)
EV_SHARES = (0.6, 0.8, 1.2, 1.4)
# Equations 38 to 40 of the paper: PV without system losses, and a turbine whose power is a straight line.
PAPERS_PLANTS = {"pv_loss_share": 0, "power_curve": "linear"}


def read_network(data: Path) -> tuple[pd.DataFrame, pd.DataFrame, list[int]]:
    """Nodes, branches and substations. Each node has its last stage's share of the middle stage's load."""
    nodes, branches, substations = (
        pd.read_csv(data / "grid_24node_planning" / f"{name}.csv") for name in ("nodes", "branches", "substations")
    )
    nodes["peak_mva"] = nodes["peak_stage3"] * nodes["peak_stage2"].sum() / nodes["peak_stage3"].sum()
    return nodes, branches, list(substations["node"])


def hourly_inputs(data: Path | None) -> dict[str, dict]:
    """The keys that name series, by table."""
    if data is None:
        return {
            "load": {"profile": "example:simbench_load.csv"},
            "weather": {"file": "pvlib:723170TYA.CSV", **PAPERS_PLANTS},
            "wind": {},
            "ev": dict.fromkeys(("weekday_arrivals", "weekend_arrivals"), stand_ins.EVENING_ARRIVALS),
        }
    load = {"file": str(data / "load_ons_brazil" / "CURVA_CARGA_2023.csv"), "column": "val_cargaenergiahomwmed"}
    wind = {"file": str(data / "renewables_ninja_2019" / "Wind_Data_corrected.csv"), "column": "electricity"}
    arrivals = {
        f"{days}_arrivals_from": {"file": str(data / "ev_arrivals_elaadnl" / name), "column": "private"}
        for days, name in (
            ("weekday", "distribution-of-arrival.csv"),
            ("weekend", "distribution-of-arrival-weekend.csv"),
        )
    }
    return {
        "time": {"timezone": "Etc/GMT-1"},
        "load": {"profile": load | {"where": {"id_subsistema": "SE"}, "normalise": True}},
        "weather": {"file": str(data / "weather_pvgis" / "tmy_45.000_8.000_2005_2023.csv"), **PAPERS_PLANTS},
        "wind": {"profile": wind | {"scale": 0.001}},
        "ev": arrivals,
    }


def write_case(data: Path | None, folder: Path) -> Path:
    """Each node is fed from its nearest substation."""
    nodes, branches, substations = read_network(data) if data else stand_ins.joint_network()
    graph = nx.from_pandas_edgelist(branches, "from", "to", "length_km")
    paths = nx.multi_source_dijkstra_path(graph, substations, weight="length_km")
    lines = pd.DataFrame(
        [path[-2:] for _, path in sorted(paths.items()) if len(path) > 1], columns=["from_bus", "to_bus"]
    )
    lines["length_km"] = [graph.edges[ends]["length_km"] for ends in lines.to_numpy().tolist()]
    ohm = lines["length_km"] * CONDUCTOR_OHM_PER_KM
    lines = lines.assign(r_ohm=ohm * RESISTIVE_SHARE, x_ohm=ohm * (1 - RESISTIVE_SHARE**2) ** 0.5)
    lines["rating_a"] = round(CONDUCTOR_MVA * 1000 / 3**0.5 / 20)
    kva = 1000 * nodes["peak_mva"]
    buses = pd.DataFrame({"bus": nodes["node"], "voltage_kv": 20, "load_kw": kva * POWER_FACTOR})
    buses["load_kvar"] = kva * (1 - POWER_FACTOR**2) ** 0.5
    buses["source_voltage_pu"] = nodes["node"].map(dict.fromkeys(substations, 1.03))
    folder.mkdir(parents=True, exist_ok=True)
    buses.to_csv(folder / "buses.csv", index=False)
    lines.to_csv(folder / "lines.csv", index=False)
    case = {
        "format": 1,
        "seed": 1,
        "grid": {"source": "buses.csv", "substation_ratings_kva": {str(bus): 15000 for bus in substations}},
        "energy": {"price_per_kwh": 0.1, "co2_kg_per_kwh": 0.56, "co2_cost_per_t": 40},
        "economics": {"periods": 2, "years_per_period": 5, "discount_rate": 0.1},
        "ev": {"cars": 1000, "sizing": "kw", "scale_by_period": [1.0, 1.1]},
        "stations": {
            "sites": STATION_BUSES,
            "cost": round(163000 * WITH_UPKEEP),
            "chargers": {"dc50": {"rating_kw": 50, "cost": round(31640 * WITH_UPKEEP), "max_per_site": 30}},
        },
        "pv": {
            "sites": [2, 6, 7, 10, 13, 17, 20],
            **{
                "unit_kw": PV_UNIT_KW,
                "max_kw": 6000,
                "cost_per_kw": PV_UNIT_COST / PV_UNIT_KW,
                "min_power_factor": 0.95,
            },
            **{"upkeep_cost_per_kwh": 0.008, "co2_kg_per_kwh": 0.04},
        },
        "wind": {
            "sites": WIND_BUSES,
            **{"unit_kw": TURBINE_KW, "max_kw": TURBINE_KW, "cost_per_kw": TURBINE_COST / TURBINE_KW},
            **{"upkeep_cost_per_kwh": 0.008, "co2_kg_per_kwh": 0.012, "min_power_factor": 0.9},
        },
        "solve": {"gap": 0.001},
    }
    for table, keys in hourly_inputs(data).items():
        case[table] = case.get(table, {}) | keys
    (folder / "case.toml").write_text(tomli_w.dumps(case))
    return folder / "case.toml"


def figures(study: str, result: stochplan.Result) -> dict:
    year, built = result.summary["full_year"], result.plan.groupby("asset")["size_kw"].sum()
    return {
        "study": study,
        "cost_m": round(year["cost"] / 1e6, 2),
        "gap": year["gap"] and round(year["gap"], 4),
        "co2_kt": round(5 * sum(year["co2_t_per_year"]) / 1000, 1),
        **{f"{asset}_mw": float(built.get(asset, 0)) / 1000 for asset in ("pv", "wind", "charger")},
        "unserved_kwh": round(year["unserved_kwh"]),
        "ac_violations": result.summary["ac"]["hours_in_violation"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ranks", type=int, default=1)
    options = parse_with_data(parser, "joint")
    case, rows = write_case(options.data, options.out / "case"), []

    def keep(study: str, result: stochplan.Result) -> stochplan.Result:
        rows.append(figures(study, result))
        print(rows[-1], flush=True)
        pd.DataFrame(rows).to_csv(options.out / "joint_studies.csv", index=False)
        return result

    def plan(study: str, overrides: dict) -> stochplan.Result:
        folder = options.out / study.replace(" ", "-")
        result = stochplan.plan(case, folder, overrides=overrides, ranks=options.ranks, resume=True)
        return keep(study, unless_interrupted(result))

    joint, alone = plan("joint", {}), plan("renewables without EVs", {"ev": None, "stations": None})
    apart = pd.concat([alone.plan, joint.plan.query("asset in ['station', 'charger']")], ignore_index=True)
    keep("those renewables with the joint stations", stochplan.evaluate(case, apart, ranks=options.ranks))
    for share in CO2_SHARES:
        caps = [round(share * tonnes) for tonnes in joint.summary["full_year"]["co2_t_per_year"]]
        plan(f"CO2 cap {share:.0%}", {"energy.co2_cap_t_per_year": caps})
    for share in EV_SHARES:
        plan(f"EV demand {share:.0%}", {"ev.scale_by_period": [share, round(1.1 * share, 2)]})


if __name__ == "__main__":
    main()
