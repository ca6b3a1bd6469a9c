"""The power at each bus, and the grid itself, as a plan and its dispatch leave them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from stochplan.grid.ac.power_flow import Loading
from stochplan.grid.network import Grid
from stochplan.model.components.existing import CURTAILED, UNSERVED_LOAD
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import FixedPower, Injection, Operation


def planned_grid(model: Builder, operation: Operation, node: int) -> Grid:
    grid = model.grid
    for change in model.grid_changes:
        grid = change(grid, operation, node)
    return grid


class _Fixed(NamedTuple):
    """The existing loads, or generators. Each array has a row for each profile."""

    values: np.ndarray
    growth: np.ndarray
    power_mva: sparse.csr_array

    @classmethod
    def of(cls, model: Builder, powers: list[FixedPower]) -> "_Fixed":
        rows, hours, slices = len(powers), len(model.inputs.hours), len(model.horizon.period)
        return cls(
            np.reshape([each.profile.values for each in powers], (rows, hours)),
            np.reshape([each.profile.growth for each in powers], (rows, slices)),
            sparse.csr_array(np.reshape([each.power_mva for each in powers], (rows, len(model.grid.buses))) + 0j),
        )

    def factors(self, at: int, hours: np.ndarray) -> np.ndarray:
        """Hours by profiles."""
        return np.asarray(self.values[:, hours].T * self.growth[:, at])


class BusPower:
    """The power at each bus, as hours by buses. It holds nothing of Pyomo, so it can go to other ranks.

    `at` is a slice, and `values` are a dispatch's records in the same `hours`.
    """

    def __init__(self, model: Builder) -> None:
        self._fixed = {
            is_load: _Fixed.of(model, [each for each in model.fixed_power if each.is_load == is_load])
            for is_load in (True, False)
        }
        self._buses, self._load, self._source_pu = len(model.grid.buses), model.case.load, model.source_pu
        self._fold = model.folding.fold if model.folding else None
        column = {record: index for index, record in enumerate(model.records)}
        self._banks = [(bank, column["capacitor_kvar", bank.location]) for bank in model.switched_banks]
        lumped = (UNSERVED_LOAD, CURTAILED) if self._fold else ()
        self._placed = self._placing(column, (each for each in model.injections if each.asset not in lumped))
        self._lumped = {
            asset: self._placing(column, (each for each in model.injections if each.asset == asset)) for asset in lumped
        }

    def _placing(self, column: dict[tuple[str, str], int], injections: Iterable[Injection]) -> sparse.csr_array:
        """Records by buses: the MVA that 1 feeds in."""
        found = {
            (column[record], each.bus): factor * (-1 if each.is_load else 1) / KW_PER_MW
            for each in injections
            for unit, factor in (("kw", 1 + 0j), ("kvar", 1j))
            if (record := (f"{each.asset}_{unit}", each.location)) in column
        }
        places = np.array(list(found), dtype=int).reshape(-1, 2).T
        return sparse.csr_array((np.array(list(found.values()), dtype=complex), places), (len(column), self._buses))

    def dispatched_mva(self, at: int, hours: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What a dispatch feeds in."""
        fed_mva = np.asarray(values @ self._placed)
        for asset, placing in self._lumped.items():
            if len(rows := np.flatnonzero(values[:, placing.nonzero()[0]].any(axis=1))):
                fed_mva[rows] += self.spread_out(asset == UNSERVED_LOAD, at, hours[rows], values[rows] @ placing)
        return fed_mva

    def spread_out(self, is_load: bool, at: int, hours: np.ndarray, power_mva: np.ndarray) -> np.ndarray:
        """Power that is shed or curtailed at kept buses, shared pro rata among what is lumped there."""
        assert self._fold
        own = self._fixed[is_load]
        own_mw = own.factors(at, hours) @ own.power_mva.real.maximum(0.0)
        fraction = power_mva[:, self._fold.kept] / np.maximum(own_mw @ self._fold.active_shares.T, 1e-12)
        return np.asarray(own_mw * (fraction @ self._fold.active_shares))

    def capacitors_mvar(self, values: np.ndarray, in_whole_units: bool) -> np.ndarray | None:
        """Those that a dispatch switches on. None if the case has no switched ones."""
        if not self._banks:
            return None
        total = np.zeros((len(values), self._buses))
        for bank, column in self._banks:
            units = values[:, column] / bank.unit_kvar
            total[:, bank.bus] += (np.round(units) if in_whole_units else units) * bank.unit_kvar / KW_PER_MW
        return total

    def loading(self, at: int, hours: np.ndarray, values: np.ndarray) -> Loading:
        """For the AC power flow."""
        load_mva, generation_mva = (each.factors(at, hours) @ each.power_mva for each in self._fixed.values())
        return Loading(
            load_mva,
            generation_mva + self.dispatched_mva(at, hours, values),
            self._load.impedance_share,
            self._load.current_share,
            self._source_pu[hours],
            self.capacitors_mvar(values, in_whole_units=True),
        )


def when(operation: Operation, at: np.ndarray, hour: np.ndarray | None = None) -> pd.DataFrame:
    """The columns that place rows in time."""
    horizon = operation.horizon
    columns = {"period": horizon.period[at] + 1, "future": np.array(horizon.future_names)[horizon.future[at]]}
    return pd.DataFrame(columns if hour is None else columns | {"time": operation.hours[hour]})


def describe_moment(operation: Operation, at: int, hour: int) -> str:
    horizon = operation.horizon
    future = f", future '{horizon.future_names[horizon.future[at]]}'" if len(horizon.future_names) > 1 else ""
    return f"{operation.hours[hour]:%Y-%m-%d %H:%M} in period {horizon.period[at] + 1}{future}"
