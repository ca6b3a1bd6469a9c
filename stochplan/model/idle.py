"""Settings that the rest of a case leaves without effect."""

from stochplan.case.base import Series
from stochplan.model.inputs import Inputs


def warn_of_idle_settings(inputs: Inputs) -> None:
    """These are no errors, since a sweep or --set may remove what they apply to."""
    case = inputs.case
    weather = {each.weather for each in case.walk() if isinstance(each, Series)}
    emits = case.energy.changed("co2_kg_per_kwh") or any(
        plant and plant.co2_kg_per_kwh for plant in (case.pv, case.wind)
    )
    idle = {
        "energy.co2_cost_per_t": case.energy.co2_cost_per_t and not emits,
        "energy.co2_cap_t_per_year": case.energy.co2_cap_t_per_year and not emits,
        "generation": not inputs.grid.generators and case.generation != type(case.generation)(),
        "weather": case.weather and not weather - {None} and case.scenarios.count != "typical_days",
        "futures.ev_scale_by_period": not case.ev
        and any(f.changed("ev_scale_by_period") for f in case.futures.values()),
    }
    for key in (key for key, is_idle in idle.items() if is_idle):
        inputs.warn(f"{key}: has no effect, since nothing in the case uses it.")
