import pytest
from cases import write_case, write_grid

import stochplan
from stochplan.assess.margins import room_behind_remedies
from stochplan.assess.plans import plan_solution
from stochplan.model.assemble import build_model
from stochplan.model.inputs import Inputs
from stochplan.report.own_files import OwnFiles
from stochplan.run.phases import Run
from stochplan.run.settling import settle
from stochplan.solve.backends.stop import Stop
from stochplan.solve.backends.workers import Workers


@pytest.mark.parametrize(("peak_kw", "is_bought_by_the_margin"), [(1600, True), (1750, False)])
def test_a_battery_is_blamed_on_a_safety_margin_only_if_ac_does_without_it(tmp_path, peak_kw, is_bought_by_the_margin):
    """The line carries about 1,700 kW of this load. With two pieces for its losses, the model allows 14% less."""
    write_grid(tmp_path, [0, peak_kw], [(0, 1, 0.2, 0.2, 100)], source_pu=1.03)
    content = {
        "grid": {"source": "buses.csv", "loss_segments": 2},
        "time": {"hours": 24},
        "scenarios": {"length_hours": 24},
        "energy": {"price_per_kwh": [0.1] * 18 + [0.5] + [0.1] * 5},
        "load": {"profile": [0.3] * 18 + [1.0] + [0.3] * 5},
        "storage": {"sites": ["b1"], "cost_per_kwh": 200, "max_kw": 500, "max_kwh": 1000},
    }
    case, workers = stochplan.load_case(write_case(tmp_path, content)), Workers(None, Stop())
    model, table = build_model(Inputs(case)), stochplan.plan(case).plan
    settled = settle(
        Run(workers, OwnFiles(tmp_path, "run"), with_exports=False), model, table, lambda _: None
    ).assessment
    room = room_behind_remedies(model, plan_solution(model, table, workers.stop), settled, workers)
    assert [limit.kind for limit in room] == ["current"] * is_bought_by_the_margin
