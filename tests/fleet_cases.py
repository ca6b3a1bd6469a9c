"""Small fleets on a grid of three buses, and the papers' hour-by-hour model of them."""

import math

import numpy as np
import pandas as pd

from stochplan import load_case

LOAD_KW = [1.0] * 7 + [2.0] * 10 + [3.5] * 4 + [1.5] * 3
SUN = [0.0] * 8 + [0.3, 0.6, 0.9, 1.0, 1.0, 0.9, 0.6, 0.3] + [0.0] * 8
NODES_KVA = {"home": 14.0, "work": 12.0}
CHARGERS = {"slow": (2.0, 1.0, 800.0), "fast": (6.0, 1.0, 1500.0)}
COLUMNS = ["car", "bus", "arrive_h", "depart_h", "trip_kwh", "battery_kwh"]


def small_case(folder, stays, *, days=1, pv_kw=0.0, overrides=None, **ev):
    """`stays` are rows of COLUMNS, or None for sampled commuters."""
    (folder / "buses.csv").write_text(
        "bus,voltage_kv,load_kw,generation_kw,source_voltage_pu,rating_kva\n"
        f"source,0.4,,,1,\nhome,0.4,1,,,{NODES_KVA['home']}\nwork,0.4,1,{pv_kw},,{NODES_KVA['work']}\n"
    )
    (folder / "lines.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\nsource,home,0.02,0.01\nsource,work,0.02,0.01\n")
    (folder / "case.toml").write_text('format = 1\n[grid]\nsource = "."\npower_flow = "sensitivity"\n')
    if stays is not None:
        pd.DataFrame(stays, columns=COLUMNS).to_csv(folder / "stays.csv", index=False)
        ev["stays"] = str(folder / "stays.csv")
    chargers = {name: {"rating_kw": kw, "power_factor": pf, "cost": cost} for name, (kw, pf, cost) in CHARGERS.items()}
    settings = {
        "time.hours": 24 * days,
        "scenarios.length_hours": 24 * days,
        "load": {"profile": LOAD_KW, "unserved_cost_per_kwh": 100},
        "energy.price_per_kwh": 0,
        "economics": {"years_per_period": 10, "discount_rate": 0},
        "ev": {"model": "fleet", **ev},
        "stations.chargers": chargers,
        "solve.gap": 1e-6,
        **({"generation.profile": SUN} if pv_kw else {}),
    }
    return load_case(folder / "case.toml", settings | (overrides or {}))


def replay_rules(case, pv_kw=0.0):
    return {
        "hours": case.scenarios.length_hours,
        "efficiency": case.ev.efficiency,
        "soc": (case.ev.min_soc, case.ev.max_soc),
        **{key: getattr(case.ev, key) for key in ("ports", "drivers", "power", "whole_hours")},
        "chargers": {name: (each.rating_kw, each.power_factor) for name, each in case.stations.chargers.items()},
        "nodes": NODES_KVA,
        "net_load_kva": lambda bus, hour: LOAD_KW[hour % 24] - (bus == "work") * pv_kw * SUN[hour % 24],
    }


def random_stays(seed, cars, days=1):
    """Two or three stays a day, other on each day. The first two cars are twins."""
    rng, rows = np.random.default_rng(seed), []
    for car in range(cars):
        battery_kwh, times = float(rng.choice([9, 12, 30])), []
        for day in range(days):
            arrive, leave = rng.integers(8, 11), rng.integers(15, 17)
            at_work = [(arrive, 12), (13, leave)] if rng.random() < 0.25 else [(arrive, leave)]
            times += [("work", 24 * day + a, 24 * day + b) for a, b in at_work]
            times.append(("home", 24 * day + rng.integers(18, 24), 24 * day + 24 + rng.integers(1, 7)))
        rows += [(f"c{car}", *each, round(rng.uniform(1.5, 4.5), 2), battery_kwh) for each in times]
    return rows + [("twin", *row[1:]) for row in rows if row[0] == "c0"]


def papers_optimum(stays, case, pv_kw=0.0):
    """Binaries for plugged and charging in every hour, as Mukherjee and Sossan write them, solved by SCIP.

    Without `whole_hours`, a car ends as it began, and an on/off charger may give less in one hour of a stay.
    """
    from pyscipopt import Model, quicksum

    ev, length, model = case.ev, case.scenarios.length_hours, Model()
    model.hideOutput()
    model.setParam("limits/time", 60)
    plugged_at, charging_at, power_at = ({}, {}, {})
    for _, car in pd.DataFrame(stays, columns=COLUMNS).groupby("car"):
        own = list(car.sort_values("arrive_h").itertuples())
        used_kwh, charged_kw = np.zeros(length), [[] for _ in range(length)]
        for stay, following in zip(own, own[1:] + own[:1], strict=True):
            on_road = (following.arrive_h - stay.depart_h) % length
            used_kwh[np.arange(stay.depart_h, stay.depart_h + on_road) % length] = stay.trip_kwh / on_road
            hours, connections = [hour % length for hour in range(stay.arrive_h, stay.depart_h)], []
            tops_up = []
            for name, (rating_kw, _, _) in CHARGERS.items():
                plugged = [model.addVar(vtype="B") for _ in hours]
                for at, hour in enumerate(hours):
                    charging, power = model.addVar(vtype="B"), model.addVar()
                    connections.append(model.addVar())
                    model.addCons(connections[-1] >= plugged[at] - (plugged[at - 1] if at else 0))
                    if at and (ev.drivers == "forgetful" or stay.bus == "home"):
                        model.addCons(plugged[at] == plugged[at - 1])
                    model.addCons(charging <= plugged[at])
                    model.addCons(power <= rating_kw * charging)
                    if ev.power == "on_off":
                        tops_up.append(model.addVar(vtype="B"))
                        model.addCons(power >= rating_kw * (charging - tops_up[-1]))
                    plugged_at.setdefault((stay.bus, name, hour), []).append(plugged[at])
                    charging_at.setdefault((stay.bus, name, hour), []).append(charging)
                    power_at.setdefault((stay.bus, hour), []).append(power)
                    charged_kw[hour].append(power)
            model.addCons(quicksum(connections) <= 1)
            model.addCons(quicksum(tops_up) <= int(not ev.whole_hours))
        soc = [model.addVar(lb=ev.min_soc, ub=ev.max_soc) for _ in range(length + 1)]
        for hour in range(length):
            change_kwh = ev.efficiency * quicksum(charged_kw[hour]) - used_kwh[hour]
            model.addCons(soc[hour + 1] == soc[hour] + change_kwh / own[0].battery_kwh)
        model.addCons(soc[-1] >= soc[0] if ev.whole_hours else soc[-1] == soc[0])
    costs = []
    counted = [(plugged_at, 1.0)] if ev.ports == "single" else [(plugged_at, 0.15), (charging_at, 1.0)]
    for cars_at, share in counted:
        built = {(bus, name): model.addVar(vtype="I") for bus in NODES_KVA for name in CHARGERS}
        costs += [share * CHARGERS[name][2] * count for (_, name), count in built.items()]
        for (bus, name, _), cars in cars_at.items():
            model.addCons(quicksum(cars) <= built[bus, name])
    for (bus, hour), powers in power_at.items():
        sun_kw = (bus == "work") * pv_kw * SUN[hour % 24]
        model.addCons(quicksum(powers) + LOAD_KW[hour % 24] - sun_kw <= NODES_KVA[bus])
        tariff = ev.tariff_per_kwh.daily[hour % 24] if ev.tariff_per_kwh else 0.0
        costs.append((ev.pv_weight / (sun_kw + ev.pv_offset_kw) + 10 * 8760 / length * tariff) * quicksum(powers))
    model.setObjective(quicksum(costs))
    model.optimize()
    return model.getObjVal() if model.getStatus() == "optimal" else math.nan
