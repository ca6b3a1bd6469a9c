"""What a run says of its shortfalls."""

import pytest
from cases import feeder_case, plan_rows
from feeders import CABLES

import stochplan


def said(result):
    return " ".join(result.summary["warnings"])


@pytest.mark.parametrize("power_flow", ["distflow", "sensitivity"])
def test_the_range_of_flows_is_not_blamed(tmp_path, power_flow):
    case = feeder_case(
        tmp_path, 4000, rating_a=100, grid={"power_flow": power_flow}, reinforcement={"conductors": CABLES}
    )
    text = said(stochplan.evaluate(case, plan_rows((1, "reinforcement", "b0-b1", "thin", 1))))
    assert "the rating of branch b0-b1" in text and "range of flows" not in text
