from collections import defaultdict

import numpy as np
import pytest

from scenario_gen import GrowthFuture, GrowthPaths, InputError, draw_growth_paths, reduce_to_tree


def test_a_certain_path_follows_the_curve():
    certain = {"ev_ceiling": 9, "ev_midpoint_year": 5, "ev_rise_years": 10, "load_growth_per_year": 0.1}
    paths = draw_growth_paths([0, 5, 10, 500], **certain)
    # The logistic curve is at 10%, 50% and 90% in those years.
    assert paths.ev_scale[0] == pytest.approx([1, 1 + 8 * 0.4 / 0.9, 1 + 8 * 0.8 / 0.9, 9])
    assert paths.load_scale[0, :3] == pytest.approx([1, 1.1**5, 1.1**10])
    assert [(each.name, each.probability) for each in reduce_to_tree(paths, [1, 3, 3, 1])] == [("mean", 1)]


def test_uncertain_values_are_uniform_and_independent():
    paths = draw_growth_paths([1, 500], ev_ceiling=(2, 6), load_growth_per_year=(0, 0.04))
    ceiling, rate = paths.ev_scale[:, 1], paths.load_scale[:, 0] - 1
    assert np.quantile(ceiling, [0, 0.25, 1]) == pytest.approx([2, 3, 6], abs=0.001)
    assert rate.mean() == pytest.approx(0.02, abs=1e-5) and abs(np.corrcoef(ceiling, rate)[0, 1]) < 0.04


def test_a_hand_tree():
    ev = np.array([[1, 1, 1], [1, 2, 3], [1, 3, 8], [1, 10, 10], [1, 12, 20]])
    assert reduce_to_tree(GrowthPaths(ev, np.ones((5, 3))), [1, 2, 2]) == [
        GrowthFuture("low-low", 0.4, (1, 2, 2), (1, 1, 1)),
        GrowthFuture("low-high", 0.2, (1, 2, 8), (1, 1, 1)),
        GrowthFuture("high-low", 0.2, (1, 11, 10), (1, 1, 1)),
        GrowthFuture("high-high", 0.2, (1, 11, 20), (1, 1, 1)),
    ]


@pytest.mark.parametrize("branching", [(1, 3, 3), (3, 3, 3), (2, 1, 4), (7, 5, 1), (1, 1, 1)])
def test_the_tree_keeps_the_means_and_is_nested(branching):
    paths = draw_growth_paths([2, 7, 12], seed=branching)
    futures = reduce_to_tree(paths, branching)
    probability = np.array([each.probability for each in futures])
    assert len({each.name for each in futures}) == len(futures) == np.prod(branching)
    assert probability.sum() == pytest.approx(1, abs=1e-12) and probability.min() > 0
    assert probability @ [each.ev_scale_by_period for each in futures] == pytest.approx(paths.ev_scale.mean(axis=0))
    assert probability @ [each.load_scale_by_period for each in futures] == pytest.approx(paths.load_scale.mean(axis=0))
    for end in (1, 2, 3):
        splits, histories = sum(count > 1 for count in branching[:end]), defaultdict(set)
        for each in futures:
            node = tuple(each.name.split("-")[:splits])
            histories[node].add((each.ev_scale_by_period[:end], each.load_scale_by_period[:end]))
        assert [len(each) for each in histories.values()] == [1] * np.prod(branching[:end])
        assert len(set.union(*histories.values())) == len(histories)


def test_a_split_looks_ahead_to_the_next_and_weighs_the_evs():
    paths = draw_growth_paths([0, 10], load_growth_per_year=(0, 0.04))
    by_load, by_ev = (reduce_to_tree(paths, [3, 1], ev_share=share) for share in (0, 1))
    assert [each.name for each in by_ev] == ["low", "mid", "high"]
    assert {each.ev_scale_by_period[0] for each in by_ev} == {1}
    assert np.diff([each.ev_scale_by_period[1] for each in by_ev]).min() > 0.5
    assert np.diff([each.load_scale_by_period[1] for each in by_load]).min() > 0.1
    assert np.ptp([each.load_scale_by_period[1] for each in by_ev]) < 0.02


def test_seeds():
    first, again, other = (reduce_to_tree(draw_growth_paths([0, 5, 10], seed=seed), [1, 3, 3]) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "wrong",
    [
        {"years": [5, 5]},
        {"years": []},
        {"ev_ceiling": (6, 2)},
        {"ev_midpoint_year": 2035},
        {"load_growth_per_year": 2},
        {"paths": 0},
    ],
)
def test_bad_paths_are_refused_by_name(wrong):
    with pytest.raises(InputError, match=f"^{next(iter(wrong))}: "):
        draw_growth_paths(**{"years": [0, 5]} | wrong)


@pytest.mark.parametrize("wrong", [{"branching": [3]}, {"branching": [1, 0]}, {"branching": [4, 4]}, {"ev_share": 20}])
def test_bad_trees_are_refused_by_name(wrong):
    with pytest.raises(InputError, match=f"^{next(iter(wrong))}: "):
        reduce_to_tree(draw_growth_paths([0, 5], paths=10), **{"branching": [1, 2]} | wrong)
