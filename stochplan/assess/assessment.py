"""Everything that is known of one plan's year."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from stochplan.assess.ac import AcCheck, check_ac
from stochplan.assess.power import planned_grid
from stochplan.assess.shortfall import Shortfall, find_shortfall
from stochplan.assess.tables import branch_table, bus_table, dispatch_table, site_table
from stochplan.grid.network import Grid, Unit
from stochplan.model.assemble import Model
from stochplan.model.builder import KW_PER_MW
from stochplan.model.declarations import Box, Findings, Operation
from stochplan.model.program import HOURS_PER_YEAR
from stochplan.solve.costing import CAP_EXCESS
from stochplan.solve.search import Candidate
from stochplan.solve.stop import Stop


@dataclass
class Assessment:
    model: Model
    year: Candidate
    ac: AcCheck | None = None

    @cached_property
    def operation(self) -> Operation:
        return self.model.operation(self.year.plan, self.year.operated.sweep.outputs, self.year.operated.solutions)

    @cached_property
    def shortfall(self) -> Shortfall:
        return find_shortfall(self.model, self.year.plan, self.year.operated.sweep, self.operation)

    @cached_property
    def co2_t_per_year(self) -> list[float]:
        """By period, expected over futures."""
        horizon, runs = self.operation.horizon, HOURS_PER_YEAR / self.model.declared.operation.size
        by_slice = self.year.operated.sweep.capped.mean(axis=1) * runs / 1000
        return list(np.bincount(horizon.period, horizon.probability * by_slice).tolist())

    def check_ac(self, stop: Stop) -> AcCheck:
        self.ac = check_ac(self.model.declared, self.operation, self.shortfall.breaks_limits, stop)
        return self.ac

    @cached_property
    def _inspections(self) -> list[Findings]:
        found = [inspect(self.operation) for inspect in self.model.declared.inspections]
        if self.year.operated.parts.get(CAP_EXCESS):
            emitted = ", ".join(f"{tonnes:,.0f}" for tonnes in self.co2_t_per_year)
            found.append(Findings([f"LIMIT BROKEN: energy.co2_cap_t_per_year. The periods emit {emitted} t a year."]))
        return found

    @property
    def findings(self) -> list[Findings]:
        return [self.shortfall.findings, *([self.ac.findings] if self.ac else []), *self._inspections]

    def built_grid(self) -> Grid:
        """The last period's grid at its nominal loads. Each new site is a unit at the peak of its dispatch."""
        declared, operation = self.model.declared, self.operation
        last = declared.plan.size - 1
        grid = planned_grid(declared, operation, last)
        growth = declared.horizon.highest_growth("load")[last] * declared.case.load.scale
        loads = [replace(load, power_mva=load.power_mva * growth) for load in grid.loads]
        generators = list(grid.generators)
        for each in {(each.asset, each.location): each for each in declared.injections if each.box != Box()}.values():
            peak_mw = operation.peak_by_period(operation.recorded(f"{each.asset}_kw", each.location))[last] / KW_PER_MW
            if peak_mw > 1e-6:
                unit = Unit(f"{each.asset} {each.location}", each.bus, complex(peak_mw), complex(peak_mw))
                (loads if each.is_load else generators).append(unit)
        return replace(grid, loads=tuple(loads), generators=tuple(generators))

    def tables(self) -> dict[str, pd.DataFrame]:
        declared, operation = self.model.declared, self.operation
        return {
            "dispatch": dispatch_table(declared, operation),
            "site_operation": site_table(declared, operation),
            "bus_voltages": bus_table(declared, operation, self.ac),
            "branch_loading": branch_table(declared, operation, self.ac),
        } | {name: table for each in self.findings for name, table in each.tables.items()}
