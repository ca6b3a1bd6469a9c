"""The grid's own loads and generators."""

from functools import partial

import numpy as np

from scenario_gen.words import listed
from stochplan.case.hours import Profiled
from stochplan.errors import InputError, suggest
from stochplan.grid.network import Unit
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Box, FixedPower, Injection, Limit, Profile
from stochplan.model.core.stage import Expr

UNSERVED_LOAD = "unserved_load"
CURTAILED = "curtailed_generation"
# A file with higher values holds power, not factors.
MOST_FACTOR = 10.0


def add_loads(model: Builder) -> None:
    _add_fixed_power(model, model.case.load, "load", model.grid.loads, rated=False)


def add_generators(model: Builder) -> None:
    table = model.case.generation
    _add_fixed_power(model, table, "generation", model.grid.generators, table.at_rated_power)


def allow_shedding(model: Builder, powers: list[FixedPower]) -> None:
    """Loads can be shed, at a price."""
    table = model.case.load
    for bus, load_mw, ratio in _by_bus([power for power in powers if power.is_load]):
        name = model.grid.buses[bus].name
        if table.must_serve:
            shed_mw = model.slack(Limit("load", name), "demand", load_mw)
        else:
            shed_mw = model.operation.variable(0.0, load_mw)
            model.operation.cost(UNSERVED_LOAD, shed_mw * (table.unserved_cost_per_kwh * KW_PER_MW))
        hourly = _up_to(load_mw, ratio)
        model.inject(Injection(UNSERVED_LOAD, name, bus, shed_mw, shed_mw * ratio, Box(), hourly=hourly))


def allow_curtailing(model: Builder, powers: list[FixedPower]) -> None:
    """Generators can be turned down for free, where the case says so."""
    curtailable = [power for power in powers if not power.is_load and model.case.generation.curtailable]
    for bus, output_mw, ratio in _by_bus(curtailable):
        curtailed_mw = model.operation.variable(0.0, output_mw)
        name = model.grid.buses[bus].name
        power, hourly = (curtailed_mw, curtailed_mw * ratio), _up_to(output_mw, ratio)
        model.inject(Injection(CURTAILED, name, bus, *power, Box(), is_load=True, hourly=hourly))


def _up_to(most_mw: Expr, ratio: float) -> tuple[Expr, Expr, Expr, Expr]:
    return 0.0, most_mw, most_mw * min(ratio, 0.0), most_mw * max(ratio, 0.0)


def _by_bus(powers: list[FixedPower]) -> list[tuple[int, Expr, float]]:
    """Each bus that has such power, its active power by step, and its usual ratio of reactive to active."""
    typical = sum((power.power_mva * power.profile.mean for power in powers), np.zeros(1, dtype=complex))
    return [
        (
            int(bus),
            sum(
                power.profile.steps * float(power.power_mva[bus].real)
                for power in powers
                if power.power_mva[bus].real > 0
            ),
            float(typical[bus].imag / typical[bus].real),
        )
        for bus in np.flatnonzero(typical.real > 0)
    ]


def _add_fixed_power(model: Builder, table: Profiled, key: str, units: tuple[Unit, ...], rated: bool) -> None:
    inputs, grid, is_load = model.inputs, model.grid, key == "load"
    own = _own_profiles(model, table, key, units)
    by_profile: dict[int, FixedPower] = {}
    profiles: dict[str, Profile] = {}
    users: dict[str, list[tuple[str, complex]]] = {}

    def factors(name: str, column: str | None) -> np.ndarray:
        if column is not None and grid.profiles is not None:
            return inputs.on_calendar(grid.profiles[column], grid.name)
        if ":" not in name:
            return (
                inputs.series(table.profile, f"{key}.profile", lowest) if table.profile else np.ones(len(inputs.hours))
            )
        return inputs.series(table.profiles[name.partition(":")[2]], name.replace(":", ".profiles.", 1), lowest)

    def add(name: str, values: np.ndarray, bus: int, power_mva: complex) -> None:
        if name not in profiles:
            profiles[name] = model.profile(name, values, "load" if is_load else "none")
        empty = FixedPower(profiles[name], np.zeros(len(grid.buses), dtype=complex), is_load)
        by_profile.setdefault(id(profiles[name]), empty).power_mva[bus] += power_mva

    lowest = -np.inf if is_load else 0.0  # a measured net load may flow backwards
    for at, unit in enumerate(units):
        power = (unit.rated_mva if rated else unit.power_mva) * table.scale
        for part, column in ((power.real, unit.p_profile), (1j * power.imag, unit.q_profile or unit.p_profile)):
            if part:
                label, column = (own[at], None) if at in own else (column, column)
                name = f"{key}:{label}" if label else key
                values = inputs.once(f"factors {name}", partial(factors, name, column))
                users.setdefault(name, []).append((unit.name, part))
                # The hours in which the flow turns round cannot be shed.
                if part.real and values.min() < 0:
                    add(f"{name}:forward", np.maximum(values, 0), unit.bus, part)
                    add(f"{name}:reverse", np.maximum(-values, 0), unit.bus, -part)
                else:
                    add(name, values, unit.bus, part)
    _require_fitting_profiles(model, table, key, units, users)
    model.fixed_power += by_profile.values()


def _require_fitting_profiles(
    model: Builder, table: Profiled, key: str, units: tuple[Unit, ...], users: dict[str, list[tuple[str, complex]]]
) -> None:
    """Refuse a profile that acts on nothing or is no factor, and generators that would run flat out for lack of one.

    `users` has the name and the power of each unit that follows a profile: `key` itself, or `key:NAME`.
    """
    inputs, grid = model.inputs, model.grid
    is_constant = table.profile is not None and table.profile.value == 1
    constant = [name for name, power_mva in users.get(key, ()) if power_mva.real > 0]
    if key == "generation" and not table.profile and constant and len(inputs.hours) > 1:
        raise InputError(
            f"generation.profile: is missing, so the generators {listed(constant, 4)} of {grid.name} would run at full "
            'power in every hour, also at night. Give a series such as "weather:pv", or 1 if their output is constant. '
            "generation.profiles gives single generators their own."
        )
    given = {key: (f"{key}.profile", table.profile)} if table.profile and not is_constant else {}
    given |= {f"{key}:{name}": (f"{key}.profiles.{name}", each) for name, each in table.profiles.items()}
    for name, (place, series) in given.items():
        if name in users:
            if series.file and (most := np.abs(inputs.series(series, place)).max()) > MOST_FACTOR:
                raise InputError(
                    f"{place}: is a factor on the grid's own values, but {series.file} reaches {most:g}. "
                    "Add normalise = true, or a scale."
                )
        elif name == key and users:
            raise InputError(f"{place}: has no effect, since every element has a profile of its own. Remove it.")
        elif table.scale and (units or key == "generation"):
            empty = [each.name for each in units if not each.power_mva]
            cure = ", or set generation.at_rated_power = true if the grid scales its generators to 0" * (key != "load")
            raise InputError(
                f"{place}: acts on nothing, since it is a factor on each element's power in {grid.name}, and "
                + (f"that is 0 for {listed(empty, 4)}" if empty else "no element is left for it")
                + f". Give them their peak power, remove the profile{cure}."
            )


def _own_profiles(model: Builder, table: Profiled, key: str, units: tuple[Unit, ...]) -> dict[int, str]:
    """The key in `profiles` of each unit that has one. An element's name goes before its bus."""
    own: dict[int, str] = {}
    names = [unit.name for unit in units]
    for name in sorted(table.profiles, key=names.__contains__):
        if name in names:
            chosen = [at for at, each in enumerate(names) if each == name]
        else:
            bus = model.grid.bus_index(name, f"{key}.profiles")
            chosen = [at for at, unit in enumerate(units) if unit.bus == bus]
        if not chosen:
            raise InputError(f"{key}.profiles.{name}: this bus has no {key}. {suggest(name, names)}")
        own |= dict.fromkeys(chosen, name)
    return own
