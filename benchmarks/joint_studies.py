"""The studies of de Lima et al. on a relative of their 24-node system. docs/joint.md states the assumptions.

python -m benchmarks.joint_studies --data DATA --out DIR [--ranks 2]
"""

import argparse
from pathlib import Path

import networkx as nx
import pandas as pd
import tomli_w

import stochplan
from benchmarks.measure import unless_interrupted
from stochplan.model.economics import annuity_factor

POWER_FACTOR = 0.9
CONDUCTOR_OHM_PER_KM, CONDUCTOR_MVA = 0.478, 9.0
RESISTIVE_SHARE = 0.8
# The horizon has ten of a plant's 25 years, and the model gives it no value after that.
USED_SHARE = annuity_factor(0.1, 10) / annuity_factor(0.1, 25)
CO2_SHARES = (0.98, 0.96, 0.94)
EV_SHARES = (0.6, 0.8, 1.2, 1.4)


def write_case(data: Path, folder: Path) -> Path:
    """Each node is fed from its nearest substation, and has its last stage's share of the middle stage's load."""
    nodes, branches = (pd.read_csv(data / "grid_24node_planning" / f"{name}.csv") for name in ("nodes", "branches"))
    substations = list(pd.read_csv(data / "grid_24node_planning" / "substations.csv")["node"])
    graph = nx.from_pandas_edgelist(branches, "from", "to", "length_km")
    paths = nx.multi_source_dijkstra_path(graph, substations, weight="length_km")
    lines = pd.DataFrame(
        [path[-2:] for _, path in sorted(paths.items()) if len(path) > 1], columns=["from_bus", "to_bus"]
    )
    lines["length_km"] = [graph.edges[ends]["length_km"] for ends in lines.to_numpy().tolist()]
    ohm = lines["length_km"] * CONDUCTOR_OHM_PER_KM
    lines = lines.assign(r_ohm=ohm * RESISTIVE_SHARE, x_ohm=ohm * (1 - RESISTIVE_SHARE**2) ** 0.5)
    lines["rating_a"] = round(CONDUCTOR_MVA * 1000 / 3**0.5 / 20)
    kva = 1000 * nodes["peak_stage3"] * nodes["peak_stage2"].sum() / nodes["peak_stage3"].sum()
    buses = pd.DataFrame({"bus": nodes["node"], "voltage_kv": 20, "load_kw": kva * POWER_FACTOR})
    buses["load_kvar"] = kva * (1 - POWER_FACTOR**2) ** 0.5
    buses["source_voltage_pu"] = nodes["node"].map(dict.fromkeys(substations, 1.03))
    folder.mkdir(parents=True, exist_ok=True)
    buses.to_csv(folder / "buses.csv", index=False)
    lines.to_csv(folder / "lines.csv", index=False)
    load = {"file": str(data / "load_ons_brazil" / "CURVA_CARGA_2023.csv"), "column": "val_cargaenergiahomwmed"}
    wind = {"file": str(data / "renewables_ninja_2019" / "Wind_Data_corrected.csv"), "column": "electricity"}
    case = {
        "format": 1,
        "seed": 1,
        "grid": {"source": "buses.csv", "substation_ratings_kva": {str(bus): 15000 for bus in substations}},
        "time": {"timezone": "Etc/GMT-1"},
        "load": {"profile": load | {"where": {"id_subsistema": "SE"}, "normalise": True}},
        "weather": {"file": str(data / "weather_pvgis" / "tmy_45.000_8.000_2005_2023.csv")},
        "energy": {"price_per_kwh": 0.1, "co2_kg_per_kwh": 0.5, "co2_cost_per_t": 40},
        "economics": {"periods": 2, "years_per_period": 5, "discount_rate": 0.1},
        "ev": {"cars": 1000, "scale_by_period": [1.0, 1.1]},
        "stations": {
            "sites": [3, 6, 8, 14, 15],
            "cost": 163000,
            "chargers": {"dc50": {"rating_kw": 50, "cost": 31640, "max_per_site": 15}},
        },
        "pv": {
            "sites": [2, 6, 7, 10, 13, 17, 20],
            **{"unit_kw": 100, "max_kw": 6000, "cost_per_kw": round(1200 * USED_SHARE), "min_power_factor": 0.95},
            **{"upkeep_cost_per_kwh": 0.008, "co2_kg_per_kwh": 0.04},
        },
        "wind": {
            "sites": nodes["node"][nodes["wind_candidate"] == 1].tolist(),
            **{"unit_kw": 910, "max_kw": 910, "cost_per_kw": round(1400 * USED_SHARE), "min_power_factor": 0.9},
            **{"upkeep_cost_per_kwh": 0.008, "co2_kg_per_kwh": 0.012, "profile": wind | {"scale": 0.001}},
        },
        "solve": {"gap": 0.001},
    }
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
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--ranks", type=int, default=1)
    options = parser.parse_args()
    case, rows = write_case(options.data.resolve(), options.out / "case"), []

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
