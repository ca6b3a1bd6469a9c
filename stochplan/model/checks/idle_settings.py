"""Settings that the rest of a case leaves without effect, and a study that stands for more than it holds."""

from scenario_gen.reading.tables import read_table
from stochplan.case.base import Series
from stochplan.case.fleet import Fleet
from stochplan.case.highway import Highway
from stochplan.case.hours import Generation
from stochplan.case.pooled import Pooled
from stochplan.case.schema import Case
from stochplan.inputs.horizon import scaled_prices
from stochplan.inputs.study import Inputs
from stochplan.inputs.time_axis import HOURS_PER_YEAR

PV_KEYS = ("noct_c", "pv_power_change_per_k", "tilt_deg", "pv_loss_share")
WIND_KEYS = ("wind_height_m", "hub_height_m", "shear_exponent", "cut_in_m_s", "rated_m_s", "cut_out_m_s", "power_curve")
UNUSED = "nothing in the case uses it"
Idle = dict[str, str]
"""By key: why it has no effect."""


def warn_of_idle_settings(inputs: Inputs, purchase_parts: set[str], cost_parts: list[str]) -> None:
    """These are no errors, since a sweep or --set may remove what they apply to."""
    case, money = inputs.case, inputs.case.economics
    idle = _energy(inputs) | _grid(inputs) | _weather(case) | _connections(case) | _demand_and_catalogues(case)
    idle |= {
        f"economics.levelised.{name}.years": "a running cost is paid in each year of the horizon"
        for name, rates in money.levelised.items()
        if money.discount_rate and name not in purchase_parts and rates.years != money.periods * money.years_per_period
    }
    if not any("upkeep" in part for part in cost_parts):
        idle |= _those({key: name == "upkeep" for name, key in scaled_prices(case).items()})
        idle |= _those({"economics.escalation_rate.upkeep": "upkeep" in money.escalation_rate})
    for key, reason in idle.items():
        inputs.warn(f"{key}: has no effect, since {reason}.")
    if case.time.hours and case.time.hours < HOURS_PER_YEAR:
        inputs.warn(
            f"time.hours: the study covers {case.time.hours:,} of a year's {HOURS_PER_YEAR:,} hours, and is scaled up "
            "to the whole year. Its results miss the seasons and peaks that it leaves out."
        )


def _those(is_idle: dict[str, object], reason: str = UNUSED) -> Idle:
    return {key: reason for key in is_idle if is_idle[key]}


def _energy(inputs: Inputs) -> Idle:
    case, energy = inputs.case, inputs.case.energy
    emits = energy.changed("co2_kg_per_kwh") or any(plant and plant.co2_kg_per_kwh for plant in (case.pv, case.wind))
    idle = _those({f"energy.{key}": not emits for key in energy.changed("co2_cost_per_t", "co2_cap_t_per_year")})
    exports = inputs.grid.generators or case.pv or case.wind or case.storage
    prices = energy.changed("export_price_per_kwh", "export_price_share")
    changes_co2 = {key: not energy.co2_cost_per_t for name, key in scaled_prices(case).items() if name == "co2"}
    idle |= _those(
        {
            **changes_co2,
            "economics.escalation_rate.co2": "co2" in case.economics.escalation_rate and not energy.co2_cost_per_t,
        }
    )
    return idle | _those({f"energy.{key}": not exports for key in prices}, "nothing in the case can export")


def _grid(inputs: Inputs) -> Idle:
    case, grid = inputs.case, inputs.grid
    load_grows = any(future.changed("load_scale_by_period") for future in case.futures.values())
    return _those(
        {
            "generation": not grid.generators
            and case.generation not in (Generation(), Generation(profile=Series(value=1))),
            "load": not grid.loads and case.load != type(case.load)(),
            "futures.load_scale_by_period": not grid.loads and load_grows,
        }
    )


def _weather(case: Case) -> Idle:
    if not case.weather:
        return {}
    used = {each.weather for each in case.walk() if isinstance(each, Series) and each.weather}
    used |= {"pv"} if case.scenarios.count == "typical_days" and not case.pv else set()
    if not used:
        return {"weather": UNUSED}
    return {
        f"weather.{key}": f"no series is weather:{kind}"
        for kind, keys in (("pv", PV_KEYS), ("wind", WIND_KEYS))
        for key in case.weather.changed(*keys)
        if kind not in used
    }


def _connections(case: Case) -> Idle:
    """A connection line costs its price times its length, so each is idle without the other."""
    if not (stations := case.stations):
        return {}
    sites_file = read_table(stations.sites.file, ("bus",)) if stations.sites.file else None
    tables = {"stations": stations} | {f"stations.at.{name}": site for name, site in stations.at.items()}

    def setters(key: str) -> list[str]:
        in_file = [f"{sites_file.path.name}, column {key}"] if sites_file and sites_file.has(key) else []
        return [f"{place}.{key}" for place, table in tables.items() if getattr(table, key)] + in_file

    lengths, bases = setters("connection_km"), setters("connection_base_kva")
    if not stations.connection_cost_per_kva_km:
        return dict.fromkeys(lengths + bases, "stations.connection_cost_per_kva_km is not set")
    if lengths or (isinstance(case.ev, Highway) and case.ev.connection_share):
        return {}
    return dict.fromkeys(["stations.connection_cost_per_kva_km", *bases], "no site has a connection_km")


def _demand_and_catalogues(case: Case) -> Idle:
    cars_grow = any(future.changed("ev_scale_by_period") for future in case.futures.values())
    idle = _those({"futures.ev_scale_by_period": cars_grow and not case.ev})
    if isinstance(case.ev, Pooled) and case.ev.charging != "smart":
        idle |= {f"ev.{key}": "ev.charging is not 'smart'" for key in case.ev.changed("smart_share", "smart_groups")}
    if isinstance(case.ev, Pooled) and not case.ev.station_share:
        stays = {name: each.changed("stay_h", "departure_hour") for name, each in case.ev.vehicles.items()}
        keys = (f"ev.vehicles.{name}.{key}" for name in stays for key in stays[name])
        idle |= dict.fromkeys(keys, "all cars charge at home, where ev.home sets their stays")
    is_fleet = isinstance(case.ev, Fleet)
    idle |= _those({"solve.bundles": is_fleet and case.solve.changed("bundles")}, "a fleet hedges each scenario")
    idle |= _those(
        {"solve.explain_seconds": (is_fleet or case.energy.demand_charges) and case.solve.changed("explain_seconds")},
        "no reasons are sought for a fleet or with demand charges",
    )
    if protection := case.protection:
        reached = {name for device in protection.devices.values() for name in (device.type, *device.may_become)}
        for _ in protection.types:
            reached |= {
                after for name in reached & set(protection.types) for after in protection.types[name].successors
            }
        unused = {f"protection.catalogue.{name}": name not in reached for name in protection.catalogue}
        idle |= _those(dict(unused), "no device is or may become this type")
    return idle
