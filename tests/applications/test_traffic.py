import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.applications.conftest import distance, solved, table, written
from torchbilevel.applications.traffic import traffic


def files(folder, links, trips, zones, first_through=1, tags=""):
    """A link is (from, to, free time, b, power, toll), with capacity and length 1."""
    head = f"<NUMBER OF ZONES> {zones}\n"
    network = f"{head}<NUMBER OF NODES> {max(zones, *(max(link[:2]) for link in links))}\n{tags}"
    network += f"<FIRST THRU NODE> {first_through}\n<NUMBER OF LINKS> {len(links)}\n<END OF METADATA>\n"
    network += "".join(f"{i} {j} 1 1 {time} {b} {power} 0 {toll} 1 ;\n" for i, j, time, b, power, toll in links)
    demand = head + "".join(f"Origin {origin}\n{zone} : {amount};\n" for origin, zone, amount in trips)
    return written(folder / "net.tntp", network), written(folder / "trips.tntp", demand)


def test_origins_that_share_two_roads_split_with_the_least_norm(command, tmp_path):
    links = [(1, 4, 1, 0, 1, 0), (2, 4, 1, 0, 1, 0), (4, 3, 1, 1, 1, 0), (4, 3, 3, 1 / 3, 1, 0), (3, 1, 1, 1, 4, 0)]
    network, trips = files(tmp_path, links, [(1, 3, 6), (2, 3, 4), (3, 3, 50)], zones=3)
    run = command("problem=traffic", f"problem.network={network}", f"problem.trips={trips}")
    assert run.names == ["1->4", "2->4", "4->3", "4->3", "3->1"]
    # 1 + 6 = 3 + 4, and each origin sends one more by the first road than by the second.
    assert distance(run.values, [6, 4, 6, 4, 0]) < 1e-6
    _, *rows = table(run.folder / "flows_by_origin.csv")
    flows = {(int(row[0]), int(row[1])): float(row[4]) for row in rows}
    assert [flows[key] for key in ((1, 3), (1, 4), (2, 3), (2, 4))] == pytest.approx([3.5, 2.5, 2.5, 1.5], rel=1e-6)
    assert float(run.record["remarks"][1].split()[-1].rstrip(".")) < 1e-6


@pytest.mark.parametrize(("first_through", "flows"), [(1, [5, 6, 0, 0]), (4, [0, 1, 5, 5])])
def test_traffic_does_not_pass_through_closed_zones(tmp_path, first_through, flows):
    links = [(1, 2, 1, 0, 4, 0), (2, 3, 1, 0, 4, 0), (1, 4, 9, 0, 4, 0), (4, 3, 9, 0, 4, 0)]
    case = traffic(*files(tmp_path, links, [(1, 3, 5), (2, 3, 1)], 3, first_through))
    assert distance(solved(case), flows) < 1e-6


def test_tolls_and_a_power_of_zero_add_fixed_costs(tmp_path):
    # 2·(1 + 1) + 0.5·6 = 1 + flow
    links = [(1, 2, 2, 1, 0, 6), (1, 2, 1, 1, 1, 0)]
    assert (
        distance(solved(traffic(*files(tmp_path, links, [(1, 2, 10)], 2, tags="<TOLL FACTOR> 0.5\n"))), [4, 6]) < 1e-6
    )


@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(1, 9), st.sampled_from([0.5, 1, 2, 4])), min_size=2, max_size=4))
def test_used_roads_cost_the_same_and_others_no_less(tmp_path, roads):
    flows = solved(traffic(*files(tmp_path, [(1, 2, time, 1, power, 0) for time, power in roads], [(1, 2, 3)], 2)))
    times, powers = np.array(roads).T
    low, high = 0.0, 1e3
    for _ in range(80):  # Bisect for the cost at which the roads carry all three trips.
        true = ((low + high) / 2 / times - 1).clip(0) ** (1 / powers)
        low, high = (low, (low + high) / 2) if true.sum() > 3 else ((low + high) / 2, high)
    assert distance(flows, true) < 1e-6


@pytest.mark.parametrize(
    ("trips", "toll", "message"),
    [((2, 1, 5), 0, "zone 2 to zone 1, but no route"), ((1, 1, 5), 0, "no trip leaves"), ((1, 2, 5), -9, "negative")],
)
def test_bad_input_is_refused(tmp_path, trips, toll, message):
    with pytest.raises(ValueError, match=message):
        traffic(*files(tmp_path, [(1, 2, 1, 1, 1, toll)], [trips], 2, tags="<TOLL FACTOR> 1\n"))


def test_braess(data_folder):
    case = traffic(*(data_folder / f"data/traffic/Braess_{part}.tntp" for part in ("net", "trips")))
    assert distance(solved(case), [4, 2, 2, 2, 4]) < 1e-6


def test_sioux_falls_matches_the_published_flows_and_the_least_norm_split(command, data_folder):
    stem = data_folder / "data/traffic/SiouxFalls"
    run = command("problem=traffic", f"problem.network={stem}_net.tntp", f"problem.trips={stem}_trips.tntp")
    assert run.record["status"] == "converged"
    assert distance(run.values, np.loadtxt(f"{stem}_flow.tntp", skiprows=1, usecols=2)) < 1e-5
    by_origin = np.zeros((24, 76))
    for origin, link, _, _, flow in table(run.folder / "flows_by_origin.csv")[1:]:
        by_origin[int(origin) - 1, int(link) - 1] = float(flow)
    assert distance(by_origin.ravel(), np.load(data_folder / "suite/sioux_falls.npz")["x_star"]) < 1e-6


@pytest.mark.parametrize(
    ("tags", "keys", "flows"),
    [
        ("", {}, [5, 0, 0]),
        ("", {"toll_factor": 0.02}, [0, 5, 5]),
        ("<TOLL FACTOR> 0.02\n", {"toll_factor": 0}, [5, 0, 0]),
        ("<TOLL FACTOR> 0.02\n", {"distance_factor": 7}, [5, 0, 0]),
    ],
)
def test_the_factors_override_the_files_and_a_toll_without_one_is_noted(tmp_path, caplog, tags, keys, flows):
    links = [(1, 2, 10, 0, 4, 500), (1, 3, 7, 0, 4, 0), (3, 2, 7, 0, 4, 0)]
    assert distance(solved(traffic(*files(tmp_path, links, [(1, 2, 5)], 2, tags=tags), **keys)), flows) < 1e-6
    assert ("problem.toll_factor" in caplog.text) == (not keys)
