from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from cases import write_case, write_grid

from scenario_gen import InputError
from scenario_gen.roads import gravity_trips, read_roads, read_trips
from stochplan.case.files import load_case
from stochplan.case.roads import Roads
from stochplan.inputs.study import Inputs
from stochplan.model.components.demand.roads import add_roads
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Adjustments

LINKS = "from_node,to_node,length\nA,B,10\nB,C,20\n"
NODES = "node,x,y,weight\nA,0,0,1\nB,1,0,2\nC,3,0,3\n"
NET = "<NUMBER OF LINKS> 3\n<FIRST THRU NODE> {}\n<END OF METADATA>\n~ a note\n2 1 9 1 ;\n1 3 9 1 ;\n2 3 9 5 ;\n"


def write(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


def coupled(folder, longest_km=None, **keys):
    write_grid(folder, [0, 10, 10], [(0, 1, 1, 1, 100), (1, 2, 1, 1, 100)])
    texts = {"links": LINKS, "nodes": NODES} | keys
    keys = {key: write(folder, f"{key}.csv", text) if isinstance(text, str) else text for key, text in texts.items()}
    model = Builder(Inputs(load_case(write_case(folder, {"grid": {"source": "buses.csv"}}))), Adjustments())
    return add_roads(model, Roads(**keys), longest_km)


def test_sioux_falls_is_read_whole(shared_data):
    folder = shared_data / "road_sioux_falls"
    roads = read_roads(folder / "SiouxFalls_net.tntp", folder / "SiouxFalls_node.tntp", km_per_unit=0.5)
    trips = read_trips(folder / "SiouxFalls_trips.tntp", roads)
    assert (len(roads.nodes), len(roads.links_km), len(roads.roads)) == (24, 76, 38)
    assert (trips.sum(), trips[0, 9], roads.links_km[0, 1]) == (360_600, 1300, 3)
    assert roads.xy[0] == pytest.approx([-96.77041974, 43.61282792])


@pytest.mark.parametrize("seed", range(4))
def test_paths_are_shortest_and_the_same_both_ways(tmp_path, seed):
    rng, graph = np.random.default_rng(seed), nx.connected_watts_strogatz_graph(12, 4, 0.4, seed=seed)
    nx.set_edge_attributes(graph, {edge: int(rng.integers(0, 4)) for edge in graph.edges}, "weight")
    rows = "".join(f"{a},{b},{km}\n" for a, b, km in graph.edges(data="weight"))
    roads = read_roads(write(tmp_path, "links.csv", "from_node,to_node,length\n" + rows))
    finer = roads.subdivided(1.2)
    assert max(finer.links_km.values()) <= 1.2
    for start, lengths in nx.all_pairs_dijkstra_path_length(graph):
        for end, km in lengths.items():
            path = finer.path(start, end)
            assert roads.distance_km[start, end] == km
            assert sum(finer.links_km[link] for link in pairwise(path)) == pytest.approx(km)
            assert path == finer.path(end, start)[::-1]


@pytest.mark.parametrize(("first_through", "path", "km"), [(1, [1, 0, 2], 2), (2, [1, 2], 5)])
def test_tntp_links_are_one_way_and_zones_are_not_passed(tmp_path, first_through, path, km):
    roads = read_roads(write(tmp_path, "net.tntp", NET.format(first_through)))
    assert (roads.path(1, 2), roads.path(1, 0)) == (path, [1, 0])
    assert (roads.distance_km[1, 2], roads.distance_km[2, 1]) == (km, np.inf)


def test_gravity_goes_with_weights_over_distance(tmp_path):
    roads = read_roads(write(tmp_path, "links.csv", LINKS), write(tmp_path, "nodes.csv", NODES))
    expected = np.array([[0, 2 / 100, 3 / 900], [2 / 100, 0, 6 / 400], [3 / 900, 6 / 400, 0]])
    assert gravity_trips(roads, 2) == pytest.approx(expected / expected.sum())


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"links": LINKS + "C,D,1\n"}, "line 4: the roads have no node 'D'"),
        ({"links": LINKS + "A,C,-1\n"}, "line 4: length cannot be -1"),
        ({"links": LINKS + "A,A,1\n"}, "two different nodes"),
        ({"nodes": NODES + "A,1,1,1\n"}, "line 5: the node name 'A' is empty or taken"),
        ({"nodes": "node,x,y\nA,0,0\nB,1,0\nC,2,0\n"}, "with a weight"),
        ({"nodes": NODES + "D,1,1,1\n", "trips": "origin,destination,trips\nA,D,5\n"}, "no road leads from A to D"),
        ({"node_buses": "node,bus\nA,b9\n"}, "line 2: .* no bus 'b9'"),
        ({}, "bus 'b1' has no coordinates"),
        ({"bus_coordinates": "bus,x,y\nb1,5000,800\nb2,7000,900\n"}, "fit_coordinates"),
    ],
)
def test_bad_input_is_named(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        coupled(tmp_path, **files).bus_of_nodes([1, 2])


def test_a_cut_off_tntp_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="states 3 links but holds 2"):
        read_roads(write(tmp_path, "net.tntp", NET.format(1).removesuffix("2 3 9 5 ;\n")))


def test_nodes_take_the_nearest_bus_in_fitted_coordinates(tmp_path):
    roads = coupled(tmp_path, bus_coordinates="bus,x,y\nb1,5000,800\nb2,8000,800\n", fit_coordinates=True)
    buses, apart_km = roads.bus_of_nodes([1, 2])
    assert (buses.tolist(), roads.node_of_buses([1, 2])[0].tolist()) == ([1, 1, 2], [0, 2])
    assert apart_km == pytest.approx([0, 10, 0])
    assert roads.table()["x_to"].tolist() == pytest.approx([6000, 8000])


def test_unlisted_nodes_take_the_bus_that_is_nearest_by_road(tmp_path):
    roads = coupled(tmp_path, 7.0, node_buses="node,bus,distance_km\nA,b1,2\nC,b2,0\n")
    found = {
        name: (bus, round(km, 1))
        for name, bus, km in zip(roads.network.nodes, *roads.bus_of_nodes([1, 2]), strict=True)
    }
    assert found == {"A": (1, 2), "A~B.1": (1, 7), "B": (1, 12), "B~C.1": (2, 13.3), "B~C.2": (2, 6.7), "C": (2, 0)}
