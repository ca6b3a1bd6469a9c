"""Random mixes of demands, power flows and assets, and random changes to their plans."""

import numpy as np
import pandas as pd
from feeders import CABLES, random_feeder

import stochplan
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.model.core.declarations import Adjustments

# Mixes below this seed keep to the grid's remedies, so that tests can name the ones that once failed.
PLAIN_SEEDS = 200


def random_mix(folder, seed):
    rng, feeder = np.random.default_rng(seed), random_feeder(seed, buses=4)

    def maybe(share=0.5):
        return bool(rng.random() < share)

    def daily(low, high):
        return rng.uniform(low, high, 24).round(3).tolist()

    tables = {
        "grid": {"power_flow": str(rng.choice(["lindistflow", "distflow", "distflow", "socp", "sensitivity"]))},
        "time": {"hours": 4},
        "load": {"profile": daily(0.3, 1.1), "unserved_cost_per_kwh": float(rng.choice([0.5, 10]))},
        "generation": {"profile": daily(0, 1), "curtailable": maybe()},
        "energy": {"price_per_kwh": daily(-0.03, 0.15) if maybe(0.3) else 0.05, "export_price_share": 0.5},
        "reinforcement": {"conductors": CABLES | ({"twin": CABLES["thin"] | {"parallel": True}} if maybe() else {})},
    }
    if maybe(0.3):
        tables["economics"] = {"periods": 2, "discount_rate": 0.1}
        tables["load"]["scale_by_period"] = [1, 1.2]
    if maybe(0.3):
        tables["load"] |= {"impedance_share": 0.3, "current_share": 0.2}
    if maybe(0.7):
        charger = {"rating_kw": 100, "cost": 3000, "power_factor": float(rng.choice([1, 0.9])), "max_per_site": 12}
        tables["stations"] = {"sites": ["b2", "b3"], "cost": 5000, "chargers": {"dc": charger}}
        tables["ev"] = {"demand_kw": daily(50, 400)} if maybe() else {"model": "urban", "cars_per_hour": 15}
    if maybe(0.4):
        tables["grid"]["substation_ratings_kva"] = {"b0": float(rng.integers(1000, 2000))}
        tables["substation"] = {"cost_per_kva": 30}
    if maybe(0.4):
        tables["pv"] = {
            "sites": ["b3"],
            "max_kw": 1500,
            "cost_per_kw": 100,
            "profile": daily(0, 1),
            "min_power_factor": 0.95,
        }
    if maybe(0.3):
        tables["protection"] = {"devices": {"b0-b1": {"type": "fuse", "rating_a": 50}}}
    if maybe(0.3):
        tables["capacitors"] = {"sites": ["b2"], "unit_kvar": 150, "cost_per_kvar": 15, "switched": maybe()}
    if maybe(0.4):
        tables["regulators"] = {"cost": 40000, "branches": [f"b{feeder.parent[3]}-b3"]}
    if maybe(0.3):
        tables["grid"]["taps"] = str(rng.choice(["voltage_control", "dispatched"]))
        tables["grid"]["tap_ranges"] = {"b0-b1": {"steps": int(rng.integers(2, 9)), "step_pu": 0.0125}}
    if maybe(0.25):
        tables["scenarios"] = {"length_hours": 4}
        tables["storage"] = {"sites": ["b3"], "cost_per_kw": 20, "cost_per_kwh": 10, "max_kw": 600, "max_kwh": 1200}
    if seed >= PLAIN_SEEDS:
        _add_cars_and_futures(tables, rng)
    return stochplan.load_case(feeder.write(folder, **tables))


def _add_cars_and_futures(tables, rng):
    """Sessions, homes, smart charging, demand charges, a tree and a fold."""
    chance = dict(zip(("cars", "home", "smart", "limit", "bill", "tree", "fold"), rng.random(7), strict=True))
    if "demand_kw" in tables.get("ev", {}) and chance["cars"] < 0.8:
        vehicles = {"fast": {"battery_kwh": 60}, "parked": {"battery_kwh": 40, "charger_kw": 22, "stay_h": 5}}
        tables["ev"] = {"cars": int(rng.integers(20, 120)), "vehicles": vehicles}
        tables["stations"]["chargers"]["ac"] = tables["stations"]["chargers"]["dc"] | {"rating_kw": 11, "cost": 500}
        tables["time"] = {"hours": 24}
        tables["ev"] |= {"home": {"share": 0.5}} if chance["home"] < 0.5 else {}
        tables["ev"] |= {"max_lost_share": 0.2} if chance["limit"] < 0.3 else {}
        if chance["smart"] < 0.4:
            tables["ev"] |= {"charging": "smart", "smart_share": 0.7, "smart_groups": 4}
            tables["scenarios"] = {"length_hours": 24}
    if chance["bill"] < 0.25:
        at = "stations" if "ev" in tables and chance["bill"] < 0.1 else "source"
        tables["energy"]["demand_charges"] = {"grid": {"cost_per_kw": 5, "at": at}}
    if chance["tree"] < 0.3:
        tables["economics"] = {"periods": 2, "discount_rate": 0.1, "adaptive": bool(chance["tree"] < 0.2)}
        growth = {"load_scale_by_period": [1.02, 1.15]} | ({"ev_scale_by_period": [1.1, 1.7]} if "ev" in tables else {})
        tables["futures"] = {"flat": {"probability": 0.7}, "rising": {"probability": 0.3, **growth}}
    if chance["fold"] < 0.3 and tables["grid"]["power_flow"] != "sensitivity":
        tables["grid"]["fold"] = "always"
        tables["reinforcement"]["branches"] = ["b0-b1"]


def changed_plans(case, plan, seed, count):
    """Plans with one or two decisions enlarged, shrunk or added. Some break the case's rules."""
    rng, decisions = (
        np.random.default_rng(seed),
        build_model(Inputs(case), Adjustments(any_plan=True)).declared.decisions,
    )
    keys = ["period", "asset", "location", "option", "future"]
    for _ in range(count):
        rows = plan[plan["asset"] != "station"].set_index(keys)["quantity"].to_dict()
        for _ in range(rng.integers(1, 3)):
            decision = rng.choice([each for each in decisions if each.asset != "station"])
            key = (1, decision.asset, decision.location, decision.option, "")
            key = list(rows)[rng.integers(len(rows))] if rows and rng.random() < 0.4 else key
            variable = next(
                each for each in decisions if (each.asset, each.location, each.option) == key[1:4]
            ).variables[0]
            step = rng.choice([-1, 1, 1, 4]) * (1 if variable.is_integer() else rng.uniform(5, 150))
            if key[1] in ("reinforcement", "protection") and step > 0:
                rows = {other: quantity for other, quantity in rows.items() if other[1:3] != key[1:3]}
            rows[key] = float(np.clip(rows.get(key, 0) + step, 0, variable.ub))
        yield pd.DataFrame([(*key, quantity) for key, quantity in rows.items()], columns=[*keys, "quantity"])
