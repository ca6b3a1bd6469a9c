"""Drives every car through a run's result files, hour by hour. It imports nothing of stochplan."""

import math
from collections import Counter, defaultdict

TOLERANCE = 1e-5


def replay(tables, rules):
    """Everything that is wrong with the schedule, as sentences.

    `rules` holds hours, efficiency, soc (low, high), ports, drivers, power, whole_hours, chargers {name: (kW, power
    factor)}, nodes {bus: kVA} and net_load_kva, a function of the bus and the hour of the study.
    """
    slices = tables["dispatch"][["period", "future"]].drop_duplicates().itertuples(index=False)
    return [fault for period, future in slices for fault in _replay(_in_slice(tables, period, future), rules)]


def _in_slice(tables, period, future):
    own = {
        name: tables[name].query(f"period == {period} and future == '{future}'")
        for name in ("fleet_schedule", "fleet_cars")
    }
    return tables | own | {"plan": tables["plan"][tables["plan"]["period"] <= period]}


def _replay(tables, rules):
    length, faults = rules["hours"], []
    first_hour = tables["dispatch"]["time"].min()
    plugs = defaultdict(dict)
    for row in tables["fleet_schedule"].itertuples():
        hour = round((row.time - first_hour).total_seconds() / 3600) - (row.scenario - 1) * length
        if hour in plugs[row.scenario, str(row.car)]:
            faults.append(f"car {row.car} is on two plugs in hour {hour}")
        plugs[row.scenario, str(row.car)][hour] = row
    stays = defaultdict(list)
    for row in tables["fleet_stays"].itertuples():
        stays[row.scenario, str(row.car)].append(row)
    for car in tables["fleet_cars"].itertuples():
        key = car.scenario, str(car.car)
        if car.served:
            found = [*_drive(car.start_soc, stays[key], plugs[key], rules), *_plugging(stays[key], plugs[key], rules)]
            faults += [f"car {car.car}: {fault}" for fault in found]
        elif plugs[key]:
            faults.append(f"car {car.car} is not served, yet plugs in")
    if len(tables["fleet_cars"]) != len(stays) and not rules.get("grows"):
        faults.append("some cars are not accounted for")
    return faults + list(_stations(tables["plan"], plugs, rules))


def _drive(soc, stays, plugs, rules):
    length, (low, high), start = rules["hours"], rules["soc"], soc
    used_kwh, stays = [0.0] * length, sorted(stays, key=lambda stay: stay.arrive_h)
    for stay, following in zip(stays, stays[1:] + stays[:1], strict=True):
        on_road = (following.arrive_h - stay.depart_h) % length or 1
        for hour in range(stay.depart_h, stay.depart_h + on_road):
            used_kwh[hour % length] += stay.trip_kwh / on_road
    for hour in range(length):
        charged_kwh = plugs[hour].charge_kw * rules["efficiency"] if hour in plugs else 0.0
        for change_kwh in (0.0, -used_kwh[hour], charged_kwh):
            soc += change_kwh / stays[0].battery_kwh
            if not low - TOLERANCE <= soc <= high + TOLERANCE:
                yield f"state of charge {soc:.3f} in hour {hour}"
        if hour in plugs and abs(plugs[hour].soc - soc) > TOLERANCE:
            yield f"reported state of charge {plugs[hour].soc:.3f} is not {soc:.3f}"
    if soc < start - TOLERANCE:
        yield "ends lower than it began"
    if soc > start + TOLERANCE and not rules["whole_hours"]:
        yield "buys more than it drives"


def _plugging(stays, plugs, rules):
    parked = set()
    for stay in stays:
        hours = [hour % rules["hours"] for hour in range(stay.arrive_h, stay.depart_h)]
        parked.update(hours)
        at = [number for number, hour in enumerate(hours) if hour in plugs]
        if not at:
            continue
        if len({plugs[hours[each]].charger for each in at}) > 1 or any(
            plugs[hours[each]].bus != str(stay.bus) for each in at
        ):
            yield f"changes charger, or is at another bus, in the stay from hour {stay.arrive_h}"
        may_return = rules["drivers"] == "cooperative" and all(hour % 24 >= 4 for hour in hours)
        if len(at) != (at[-1] - at[0] + 1 if may_return else len(hours)):
            yield f"the driver would have to come back in the stay from hour {stay.arrive_h}"
        shares = [plugs[hours[each]].charge_kw / rules["chargers"][plugs[hours[each]].charger][0] for each in at]
        parts = [share for share in shares if TOLERANCE < share < 1 - TOLERANCE]
        if rules["power"] == "on_off" and len(parts) > (not rules["whole_hours"]):
            yield f"charges at {parts} of its rating"
    for hour, plug in plugs.items():
        rating_kw = rules["chargers"][plug.charger][0]
        if hour not in parked:
            yield f"plugged in while driving in hour {hour}"
        if not 0 <= plug.charge_kw <= rating_kw + TOLERANCE:
            yield f"charges at {plug.charge_kw} kW"


def _stations(plan, plugs, rules):
    built, in_use, drawn_kva = Counter(), Counter(), Counter()
    for row in plan.itertuples():
        built[row.asset, row.location, row.option] += row.quantity
    for (scenario, _), own in plugs.items():
        for hour, plug in own.items():
            when, is_multi = (scenario - 1) * rules["hours"] + hour, rules["ports"] == "multi"
            in_use[when, "plug" if is_multi else "charger", plug.bus, plug.charger] += 1
            in_use[when, "charger", plug.bus, plug.charger] += is_multi and plug.charge_kw > 0
            angle = math.acos(rules["chargers"][plug.charger][1])
            drawn_kva[plug.bus, when] += complex(plug.charge_kw, plug.charge_kw * math.tan(angle))
    for (when, *what), count in in_use.items():
        if count > built[tuple(what)]:
            yield f"{count} of {what} in use in hour {when}, but {built[tuple(what)]} built"
    for (bus, when), power in drawn_kva.items():
        if abs(power + rules["net_load_kva"](bus, when)) > rules["nodes"].get(bus, math.inf) * (1 + TOLERANCE):
            yield f"node {bus} is overloaded in hour {when}"
