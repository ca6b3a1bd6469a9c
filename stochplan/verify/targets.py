"""The gap that a case asks for, and the work that a pass over its samples takes."""

from stochplan.assess.assessment import Assessment
from stochplan.case.schema import Case
from stochplan.model.assemble import Model
from stochplan.solve.settings import Settings

# The rows and columns of all samples in a pass that takes about a second.
SHORT_PASS_VALUES = 2_000_000
# What the cars add to a cost counts from this share of the target gap.
NOTABLE_SHARE = 0.1
# What a second gets through in a long run: rows and columns in a pass, and hours times buses in AC.
VALUES_PER_S, BUS_HOURS_PER_S = 8_000_000, 3_000_000


def pass_values(model: Model) -> int:
    return len(model.program.data) * model.program.values_per_sample


def verifying_seconds(model: Model) -> float:
    """A rough estimate for operating and verifying one plan on one core."""
    bus_hours = len(model.program.slices) * len(model.declared.inputs.hours) * len(model.declared.grid.buses)
    return pass_values(model) / VALUES_PER_S + bus_hours / BUS_HOURS_PER_S


def is_short(model: Model) -> bool:
    return pass_values(model) <= SHORT_PASS_VALUES


def settings_of(case: Case) -> Settings:
    if case.solve.solver != "highs":
        from stochplan.solve.backends.other_solvers import find_solver

        find_solver(case.solve.solver)
    table, is_auto = case.solve, case.scenarios.count == "auto"
    return Settings(table.method, table.gap, is_auto, table.solver, table.bundles, table.target_investment_gap)


def target_money(assessment: Assessment) -> float:
    """By how much this plan's cost may exceed the bound."""
    table, cost = assessment.model.declared.case.solve, assessment.year.cost
    settings = Settings(gap=table.gap, investment_gap=table.target_investment_gap)
    return settings.target_gap(cost, assessment.model.program.first.investment(assessment.year.plan)) * max(
        abs(cost), 1.0
    )


def is_notable(money: float, assessment: Assessment) -> bool:
    """Whether so much more cost matters beside this plan's target gap."""
    return bool(money > NOTABLE_SHARE * target_money(assessment))
