"""A catalogue's conductors and transformers, as the circuits that they would make."""

import math
from dataclasses import dataclass, replace
from typing import Any

from stochplan.case.remedies import CatalogueEntry, Conductor, Reinforcement, Transformer
from stochplan.errors import InputError, suggest
from stochplan.grid.network import Branch, Circuit, Grid
from stochplan.grid.standard_types import standard_types

FREQUENCY_HZ = 50.0
# Nominal voltages this close, such as 0.4 and 0.415 kV, are one level.
SAME_LEVEL = 0.11
# pandapower's classes of voltage, for the standard types whose name ends in none.
VOLTAGE_CLASSES_KV = {"LV": (0.0, 1.0), "MV": (1.0, 50.0), "HV": (50.0, math.inf)}


@dataclass(frozen=True)
class Upgrade:
    """An entry as the circuit that it would be, in the place of another or beside it."""

    circuit: Circuit
    parallel: bool
    cost: float
    life_years: float | None = None

    @property
    def name(self) -> str:
        return self.circuit.entry


def upgrades(grid: Grid, old: Circuit, table: Reinforcement) -> list[Upgrade]:
    """Every entry that fits a circuit's kind and voltage. One that takes its place stays behind its switches."""
    is_transformer, found = old.branch.is_transformer, []
    entries: dict[str, Any] = table.transformers if is_transformer else table.conductors
    for name, entry in entries.items():
        if branch := (_transformer if is_transformer else _line)(grid, old.branch, name, entry):
            rating = entry.rating_kva if is_transformer else entry.rating_a
            is_standard = _standard_type(grid, "trafo" if is_transformer else "line", name, entry, rating)
            new = replace(
                old, branch=branch, entry=name, standard_type=(entry.standard_type or name) if is_standard else None
            )
            if entry.parallel:
                new = replace(new, branch=replace(branch, aliases=()), switches=(), is_added=True)
            cost = entry.cost if is_transformer else entry.cost_per_km * (branch.length_km or 1.0)
            found.append(Upgrade(new, entry.parallel, cost, entry.life_years))
    return found


def can_help(old: Branch, new: Branch) -> bool:
    """Whether it has a higher rating, a lower resistance or a lower impedance."""
    return (
        new.rating_pu > old.rating_pu * 1.0001
        or new.impedance_pu.real < old.impedance_pu.real * 0.9999
        or abs(new.impedance_pu) < abs(old.impedance_pu) * 0.9999
    )


def check_catalogue(grid: Grid, table: Reinforcement) -> None:
    for name, conductor in table.conductors.items():
        _standard_type(grid, "line", name, conductor, conductor.rating_a)
    for name, transformer in table.transformers.items():
        _standard_type(grid, "trafo", name, transformer, transformer.rating_kva)
        if transformer.vk_percent and (transformer.vkr_percent or 0) > transformer.vk_percent:
            raise InputError(f"reinforcement.transformers.{name}: vkr_percent exceeds vk_percent. Correct them.")


def _line(grid: Grid, old: Branch, name: str, entry: Conductor) -> Branch | None:
    standard = _standard_type(grid, "line", name, entry, entry.rating_a)
    voltage_kv, km = grid.buses[old.to_bus].voltage_kv, old.length_km or 1.0
    lowest_kv, highest_kv = _insulation_kv(entry.standard_type or name, standard)
    if not (_is_level(voltage_kv, entry.voltage_kv) if entry.voltage_kv else lowest_kv < voltage_kv <= highest_kv):
        return None
    given = standard | entry.model_dump(exclude_none=True)
    pu_per_ohm_km = km / voltage_kv**2
    impedance_pu = complex(
        given["r_ohm_per_km"] * pu_per_ohm_km if "r_ohm_per_km" in given else old.impedance_pu.real,
        given["x_ohm_per_km"] * pu_per_ohm_km if "x_ohm_per_km" in given else old.impedance_pu.imag,
    )
    shunt_pu = old.shunt_pu
    if "c_nf_per_km" in given:
        shunt_pu = 2j * math.pi * FREQUENCY_HZ * given["c_nf_per_km"] / 1e9 * km * voltage_kv**2
    rating_pu = (entry.rating_a or standard["max_i_ka"] * 1000) / 1000 * math.sqrt(3) * voltage_kv
    return replace(old, impedance_pu=impedance_pu, shunt_pu=shunt_pu, rating_pu=rating_pu * old.usable_share)


def _transformer(grid: Grid, old: Branch, name: str, entry: Transformer) -> Branch | None:
    standard = _standard_type(grid, "trafo", name, entry, entry.rating_kva)
    low_kv, high_kv = sorted(grid.buses[bus].voltage_kv for bus in (old.from_bus, old.to_bus))
    wanted_kv = (entry.voltage_kv, None) if entry.voltage_kv else (standard.get("vn_lv_kv"), standard.get("vn_hv_kv"))
    given = standard | entry.model_dump(exclude_none=True)
    if not all(map(_is_level, (low_kv, high_kv), wanted_kv)) or (
        math.isinf(old.rating_pu) and "vk_percent" not in given
    ):
        return None
    rating_mva = entry.rating_kva / 1000 if entry.rating_kva else standard["sn_mva"]
    # The new one has the rated voltages and the tap of the old.
    winding_pu, level = old.windings_pu[1], old.tapped_winding_pu**2
    old_vk = abs(old.impedance_pu) / level * old.rating_pu * winding_pu / old.usable_share
    vk = given["vk_percent"] / 100 if "vk_percent" in given else old_vk
    vkr = given["vkr_percent"] / 100 if "vkr_percent" in given else vk * old.impedance_pu.real / abs(old.impedance_pu)
    shunt_pu = old.shunt_pu
    if standard:
        iron_mw, idle_mva = standard["pfe_kw"] / 1000, standard["i0_percent"] / 100 * rating_mva
        shunt_pu = complex(iron_mw, -math.sqrt(max(idle_mva**2 - iron_mw**2, 0.0))) / level
    impedance_pu = complex(vkr, math.sqrt(max(vk**2 - vkr**2, 0.0))) / rating_mva * level
    rating_pu = rating_mva / winding_pu * old.usable_share
    return replace(old, impedance_pu=impedance_pu, shunt_pu=shunt_pu, rating_pu=rating_pu)


def _is_level(voltage_kv: float, wanted_kv: float | None) -> bool:
    return wanted_kv is None or math.isclose(voltage_kv, wanted_kv, rel_tol=SAME_LEVEL)


def _insulation_kv(name: str, standard: dict[str, Any]) -> tuple[float, float]:
    """The voltages at which a standard line is used: those of its class, up to the one that ends its name."""
    lowest_kv, highest_kv = VOLTAGE_CLASSES_KV.get(standard.get("voltage_rating", ""), (0.0, math.inf))
    last = name.removesuffix(" kV").replace("/", " ").split()[-1] if standard and lowest_kv else ""
    return lowest_kv, float(last) * 1.2 if last.replace(".", "", 1).isdecimal() else highest_kv


def _standard_type(grid: Grid, kind: str, name: str, entry: CatalogueEntry, rating: float | None) -> dict[str, Any]:
    """The type that an entry names. Its own name counts if it has no rating, or has a space as those types do."""
    if not entry.standard_type and rating and " " not in name:
        return {}
    types, wanted = standard_types()[kind], entry.standard_type or name
    if wanted not in types and (entry.standard_type or not rating):
        table, key = ("conductors", "rating_a") if kind == "line" else ("transformers", "rating_kva")
        cure = "" if entry.standard_type else f" Give {key}, or a standard_type."
        fitting = [each for each, standard in types.items() if _fits(grid, kind, each, standard, entry.voltage_kv)]
        raise InputError(
            f"reinforcement.{table}.{name}: pandapower has no standard type '{wanted}'.{cure} "
            f"{suggest(wanted, fitting or types)}"
        )
    return dict(types.get(wanted, {}))


def _fits(grid: Grid, kind: str, name: str, standard: dict[str, Any], voltage_kv: float | None) -> bool:
    """Whether a standard type suits any branch of the grid, or any at the entry's own voltage."""
    branches = (each for each in grid.branches if each.is_transformer == (kind == "trafo"))
    levels_kv = {tuple(sorted(grid.buses[bus].voltage_kv for bus in (each.from_bus, each.to_bus))) for each in branches}
    levels_kv = {each for each in levels_kv if _is_level(each[0], voltage_kv)}
    if kind == "trafo":
        return any(all(map(_is_level, each, (standard["vn_lv_kv"], standard["vn_hv_kv"]))) for each in levels_kv)
    lowest_kv, highest_kv = _insulation_kv(name, standard)
    return any(lowest_kv < low_kv <= highest_kv for low_kv, _ in levels_kv)
