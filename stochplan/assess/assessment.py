"""Everything that is known of one plan's year."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from stochplan.assess.ac.check import AcCheck
from stochplan.assess.ac.modelled import ModelledRanges, modelled_ranges
from stochplan.assess.shortfalls.shortfall import Shortfall, find_shortfall
from stochplan.assess.tables import branch_table, bus_table, dispatch_table, site_table
from stochplan.findings import Finding, Severity, Topic
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.assemble import Model
from stochplan.model.components.assets.stations import UNSERVED_EV
from stochplan.model.components.existing import UNSERVED_LOAD
from stochplan.model.core.builder import VIOLATION
from stochplan.model.core.declarations import Findings, Operation
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers
from stochplan.solve.recourse.costing import CAP_EXCESS
from stochplan.solve.search import Candidate


@dataclass
class Assessment:
    model: Model
    year: Candidate
    ac: AcCheck | None = None
    _ranges: ModelledRanges | None = field(default=None, repr=False)

    @cached_property
    def operation(self) -> Operation:
        return self.model.operation(self.year.plan, self.year.operated.results.outputs, self.year.operated.schedules)

    @cached_property
    def shortfall(self) -> Shortfall:
        return find_shortfall(self.model, self.year.operated.results, self.operation)

    @cached_property
    def co2_t_per_year(self) -> list[float]:
        """By period, expected over futures."""
        horizon, per_year = self.operation.horizon, HOURS_PER_YEAR / self.model.declared.operation.size
        by_slice = self.year.operated.results.capped.mean(axis=1) * per_year / 1000
        return list(np.bincount(horizon.period, horizon.probability * by_slice).tolist())

    @cached_property
    def cap_shortfall(self) -> str | None:
        """Names the CO2 cap, if a period can meet it only by shedding, or not at all."""
        operated, program = self.year.operated, self.model.program
        per_year, caps = (
            HOURS_PER_YEAR / self.model.declared.operation.size,
            np.array([each.cap for each in program.slices]),
        )
        emitted = operated.results.capped.mean(axis=1)
        free = emitted if operated.uncapped is None else operated.uncapped
        is_short = any(operated.parts.get(name) for name in (CAP_EXCESS, VIOLATION, UNSERVED_LOAD, UNSERVED_EV))
        if not is_short or (emitted < caps * (1 - 1e-6)).all():
            return None
        at = int((free - caps).argmax())
        is_too_low = free[at] > caps[at] * (1 + 1e-6)
        needed = f" Serving all load emits about {free[at] * per_year / 1000:,.0f} t." if is_too_low else ""
        cap_t, period = caps[at] * per_year / 1000, self.operation.horizon.period[at] + 1
        return f"the CO2 cap of {cap_t:,.0f} t a year in period {period} (energy.co2_cap_t_per_year).{needed}"

    def ranges(self, workers: Workers) -> ModelledRanges:
        self._ranges = self._ranges or modelled_ranges(self.model.declared, self.operation, workers)
        return self._ranges

    @cached_property
    def inspections(self) -> list[Findings]:
        found = [inspect(self.operation) for inspect in self.model.declared.inspections]
        if self.year.operated.parts.get(CAP_EXCESS):
            emitted = ", ".join(f"{tonnes:,.0f}" for tonnes in self.co2_t_per_year)
            text = f"LIMIT BROKEN: energy.co2_cap_t_per_year. The periods emit {emitted} t a year."
            found.append(Findings([Finding(Topic.BROKEN_LIMIT, Severity.SERIOUS, text)]))
        return found

    @property
    def findings(self) -> list[Findings]:
        return [self.shortfall.findings, *([self.ac.findings] if self.ac else []), *self.inspections]

    def tables(self) -> dict[str, pd.DataFrame]:
        declared, operation, ranges = self.model.declared, self.operation, self.ranges(Workers(None, Stop()))
        return {
            "dispatch": dispatch_table(declared, operation, ranges, self.ac),
            "site_operation": site_table(declared, operation),
            "bus_voltages": bus_table(declared, operation, ranges, self.ac),
            "branch_loading": branch_table(declared, operation, self.ac),
        } | {name: table for each in self.findings for name, table in each.tables.items()}
