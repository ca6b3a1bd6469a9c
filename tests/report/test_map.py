"""The map: its layout, and its zoom and figures in a browser."""

import json
import shutil
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from browser import needs_chromium, opened
from cases import FIXTURES

import stochplan
from stochplan.report.html.page import write_run_report
from stochplan.report.maps.grid_map import grid_map, plan_geojson
from stochplan.report.maps.layout import layout
from stochplan.report.maps.strain import branch_extremes, bus_extremes
from stochplan.report.maps.tree_layout import tree_layout
from stochplan.store.own_files import OwnFiles

SOLVED = FIXTURES / "format-1" / "solved"
BOXES = """[...document.querySelectorAll('%s')].map((each) => each.getBoundingClientRect())
    .map((box) => [box.left, box.top, box.right, box.bottom])"""


def random_parents(count, seed, sources=1):
    """Mostly chains, with laterals anywhere and a few busbars."""
    rng = np.random.default_rng(seed)
    choices = ([bus - 1, rng.integers(bus), rng.integers(min(bus, 4))] for bus in range(sources, count))
    return [-1] * sources + [int(rng.choice(each, p=[0.7, 0.28, 0.02])) for each in choices]


def with_grid(result, parents):
    """A stored result on another grid, whose bus `n` is fed by branch `line n`."""
    rng, names = np.random.default_rng(0), np.array([f"b{bus}" for bus in range(len(parents))])
    buses = pd.DataFrame({"bus": names, "fed_from": np.where(np.array(parents) < 0, "", names[parents])})
    buses = buses.assign(voltage_kv=10, x=np.nan, y=np.nan, distance_km=buses.index / 100, max_voltage_pu=1.0)
    buses["min_voltage_pu"] = rng.uniform(0.961, 0.99, len(buses)).round(4)
    branches = buses.query("fed_from != ''").rename(columns={"fed_from": "from_bus", "bus": "to_bus"})
    branches = branches[["from_bus", "to_bus"]].assign(branch=lambda rows: rows["from_bus"] + "-" + rows["to_bus"])
    branches = branches.assign(rating_a=200.0, peak_loading=rng.beta(1, 5, len(branches)).round(3))
    branches["peak_current_a"] = 200 * branches["peak_loading"]
    return replace(result, tables=result.tables | {"bus_voltages": buses, "branch_loading": branches})


@pytest.mark.parametrize(("count", "sources"), [(2, 1), (33, 1), (200, 3), (5000, 1)])
def test_no_two_lines_of_a_tree_meet_but_where_they_share_a_bus(count, sources):
    parents = random_parents(count, count, sources)
    cells, corners = tree_layout(parents)
    at_bus = {tuple(2 * cell): bus for bus, cell in enumerate(cells)}
    assert len(at_bus) == count
    fed_by = {}
    for bus in range(sources, count):
        route = 2 * np.array([cells[parents[bus]], *corners.get(bus, ()), cells[bus]])
        for start, end in pairwise(route):
            assert (start == end).any()
            for point in map(tuple, np.linspace(start, end, int(np.abs(end - start).sum()) + 1).round()):
                if point in at_bus:
                    assert at_bus[point] in (bus, parents[bus])
                else:
                    assert fed_by.setdefault(point, parents[bus]) == parents[bus]
    assert np.prod(np.ptp(cells, axis=0) + 1) < 40 * count


@pytest.mark.parametrize(
    ("scale", "origin", "lengths_agree", "is_tree"),
    [(1, 0, False, True), (1, 0, True, False), (100, 400_000, False, False), (0.01, 48, False, False)],
    ids=["a sketch", "to scale", "projected", "degrees"],
)
def test_only_real_coordinates_are_kept(scale, origin, lengths_agree, is_tree):
    xy = np.array([[0, 0], [1, 0], [1, 3], [6, 3], [6, 1], [-2, 1]])
    lengths_km = [0, 1, 3, 5, 2, 8] if lengths_agree else [0, 1, 1, 1, 1, 1]
    buses = pd.DataFrame(xy * scale + origin, list("abcdef"), ["x", "y"])
    assert (
        layout(buses.assign(fed_from=["", *"abcde"], distance_km=np.cumsum(lengths_km)), origin == 48).is_tree
        == is_tree
    )


def test_a_highway_station_stands_at_its_road_node():
    result = stochplan.load_result(SOLVED)
    buses = result.tables["bus_voltages"].assign(x=lambda rows: rows["distance_km"], y=0.0)
    roads = pd.DataFrame(
        [("west", "b2", 0, 1, 3, 2)], columns=["from_node", "to_node", "x_from", "y_from", "x_to", "y_to"]
    )
    plan = result.plan.query("asset == 'charger'")[:1].assign(location="b2", bus="b1")
    tables = {"bus_voltages": buses, "roads": roads, "stops": pd.DataFrame(), "plan": plan}
    result = replace(result, tables=result.tables | tables, summary=result.summary | {"geographic": True})
    shown = grid_map(result, bus_extremes(result), branch_extremes(result))
    (station,) = (place for place in shown.places.values() if "station" in place.symbols)
    assert station.point.tolist() == shown.layout.roads[0, 1].tolist()
    assert station.bus.tolist() == shown.layout.buses["b1"].tolist()
    assert plan_geojson(result)["features"][0]["geometry"]["coordinates"] == [3, 2]


@needs_chromium
def test_a_large_map_zooms_moves_and_shows_what_is_under_the_pointer(tmp_path):
    folder = shutil.copytree(SOLVED, tmp_path / "run")
    result = with_grid(stochplan.load_result(folder), [-1, 0, *random_parents(5000, 1)[2:]])
    buses, branches = result.tables["bus_voltages"], result.tables["branch_loading"]
    buses.loc[2500, "min_voltage_pu"] = 0.9501
    line = branches.loc[branches["peak_loading"].idxmax()]
    with opened(write_run_report(result, OwnFiles(result.folder, "run"))[0], tmp_path / "profile") as page:
        assert "V1\tb2500\t0.9501" in page.value("document.getElementById('worst_buses').innerText")
        assert f"L1\t{line['branch']}" in page.value("document.getElementById('most_loaded').innerText")
        page.value("document.getElementById('map').scrollIntoView()")
        tags = [each["tag"] for each in json.loads(page.value("document.getElementById('map-figures').text"))["places"]]

        def ring(tag):
            box = page.value(BOXES % f"#map-places > :nth-child({tags.index(tag) + 1}) circle")[0]
            return np.reshape(box, (2, 2)).mean(axis=0)

        def tip_at(point):
            page.mouse("mouseMoved", *point)
            return page.value("document.querySelector('#map-tip:not([hidden])')?.textContent")

        def names():
            boxes = np.array(page.value(BOXES % "#map-labels text")) + np.array([0, 2, 0, -2])
            overlaps = (boxes[:, None, :2] < boxes[None, :, 2:]).all(axis=2)
            assert (overlaps & overlaps.T).sum() == len(boxes)
            return page.value("[...document.querySelectorAll('#map-labels text')].map((each) => each.textContent)")

        assert {"V1", "L1"} <= set(names())
        far, bus, branch = len(names()), ring("V1").round(), ring("L1")
        page.mouse("mouseWheel", *bus, deltaX=0, deltaY=-800)
        assert ring("V1") == pytest.approx(bus, abs=8)
        assert np.linalg.norm(ring("L1") - bus) > 8 * np.linalg.norm(branch - bus)
        assert len(names()) > far and "b2500" in names()
        assert tip_at(ring("V1")) == "Bus b2500, 10 kV\nVoltage 0.9501 to 1.0000 p.u."

        before = ring("V1")
        page.mouse("mousePressed", 500, 300, button="left", clickCount=1)
        page.mouse("mouseMoved", 520, 310, button="left")
        page.mouse("mouseReleased", 520, 310, button="left")
        assert ring("V1") - before == pytest.approx([20, 10], abs=0.5)

        page.value("document.getElementById('map-all').click()")
        assert ring("L1") == pytest.approx(branch)
        page.mouse("mouseWheel", *branch.round(), deltaX=0, deltaY=-800)
        assert tip_at(ring("L1")).splitlines() == [
            f"Branch {line['branch']}",
            f"Peak {line['peak_current_a']:.1f} A",
            f"Rating 200 A, loaded {line['peak_loading']:.1%}",
        ]
        assert tip_at((5, 5)) is None
        assert page.errors == []
