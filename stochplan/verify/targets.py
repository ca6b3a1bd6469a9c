"""The gap that a case asks for."""

from stochplan.assess.assessment import Assessment
from stochplan.case.schema import Case
from stochplan.solve.settings import Settings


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
