import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import shortest_path

import pykalman900 as pk
from pykalman900.topology import Staged, Tracer, cartesian, hexagonal, spread, toroidal

NODES = {"PA": 6, "PB": 18, "TA": 4, "TB": 12, "OA": 8, "OB": 24, "IA": 20, "IB": 60}  # Table 3.1
SPHERES = st.sampled_from(list(NODES)[2:])


def assert_distances(graph):
    every = shortest_path(graph.adjacency.toarray(), "FW")
    assert graph.diameter == every.max()
    assert graph.mean_distance == pytest.approx(every.sum() / (every.size - len(every)))


@pytest.mark.parametrize(("family", "degree"), list(itertools.product(NODES, [1, 2, 3])))
def test_a_family_has_its_nodes_links_faces_and_colours(family, degree):
    graph = hexagonal(family, degree)
    links = graph.adjacency.toarray()
    assert len(graph) == NODES[family] * degree**2
    assert (links == links.T).all()
    assert (links.sum(axis=1) - 9 * links.diagonal() == 3).all()
    assert_distances(graph)
    assert (graph.colouring is not None) == (family[0] in "PO")
    if graph.colouring is not None:
        assert not links[np.equal.outer(graph.colouring, graph.colouring)].any()
    if family[0] != "P":
        sides = np.bincount(graph.cells.ravel())
        assert len(graph) - links.sum() / 2 + len(sides) == 2
        assert sides[sides != 6].tolist() == {"T": [3] * 4, "O": [4] * 6, "I": [5] * 12}[family[0]]


@pytest.mark.parametrize(
    ("family", "layers"),
    [
        ("OA", [1, 3, 3, 1]),  # the cube
        ("IA", [1, 3, 6, 6, 3, 1]),  # the dodecahedron
        ("IB", [1, 3, 6, 8, 10, 10, 10, 8, 3, 1]),  # buckminsterfullerene
        ("PA", [1, 3, 2]),  # K(3, 3)
        ("PB", [1, 3, 6, 6, 2]),  # the Pappus graph
    ],
)
def test_degree_1_gives_the_known_graphs(family, layers):
    for row in shortest_path(hexagonal(family, 1).adjacency):
        assert np.bincount(row.astype(int)).tolist() == layers


def test_the_periodic_families_have_three_equal_axes():
    """Only then does a ball of the plane honeycomb, with 3 d nodes at distance d, fit so far."""
    for family, reach in (("PA", 3), ("PB", 5)):
        counts = np.bincount(shortest_path(hexagonal(family, 2).adjacency)[0].astype(int))
        assert counts[1 : reach + 1].tolist() == list(range(3, 3 * reach + 1, 3))


def test_the_tori():
    for graph in (toroidal(4, 6), toroidal(2, 4), cartesian(3, 4), cartesian(2, 5, one_way=True)):
        assert_distances(graph)
    assert (toroidal(4, 6).adjacency.sum(axis=0) == 3).all()
    assert (cartesian(4, 4, one_way=True).diameter, cartesian(4, 4).diameter) == (6, 4)
    assert (cartesian(3, 4).colouring, cartesian(4, 4).colouring.sum()) == (None, 8)


@given(SPHERES, st.integers(1, 9))
def test_the_cells_tile_the_sphere(family, degree):
    mesh = hexagonal(family, degree)
    assert mesh.areas.min() > 0
    assert mesh.areas.sum() == pytest.approx(4 * np.pi, rel=1e-12)
    assert_allclose(np.linalg.norm(mesh.positions, axis=1), 1)


def test_icosahedral_cells_are_even_and_nearly_those_of_voronoi():
    mesh = hexagonal("IB", 6)
    assert mesh.areas.max() < 1.36 * mesh.areas.min()
    assert_allclose(mesh.areas, mesh.voronoi().calculate_areas(), rtol=0.15)
    assert len(mesh.draw(mesh.areas, Figure().add_subplot()).get_paths()) == len(mesh) / 2


def test_a_split_mesh_is_the_same_graph_in_even_parts():
    whole = hexagonal("IB", 3)
    parts = whole.split(hexagonal("TA", 1))
    assert (np.diff(parts.owners) >= 0).all()
    assert_allclose(np.bincount(parts.owners), len(whole) / 4, rtol=0.05)
    assert parts.mean_distance == pytest.approx(whole.mean_distance)


@pytest.mark.parametrize(
    ("family", "first", "totals"),
    [  # Table 4.1: the dimensions of the first row, then g10 and g20 of each
        ("degree2", 1, [66, 231, 161, 946, 300, 2800, 478, 6797, 696, 14325, 907, 27110]),
        ("degree2", 7, [1167, 46836, 1471, 76126, 1791, 119772, 2047, 176122]),
        ("degree3", 1, [121, 441, 501, 3301, 1489, 17185, 3581, 70857, 7569, 245545]),
        ("degree3", 6, [13333, 741161, 23125, 1978545, 39001, 4855001]),
        ("double-twist", 2, [286, 1771]),
        ("double-twist", 4, [1358, 22165]),
    ],
)
def test_the_totals_of_table_4_1(family, first, totals):
    rows = [spread(family, first + k, 20) for k in range(len(totals) // 2)]
    assert [1 + sum(row[:stages]) for row in rows for stages in (10, 20)] == totals


def test_rows_of_table_4_1_and_the_saturation_of_figure_4_9():
    assert spread("degree2", 3, 10) == [2, 4, 8, 12, 18, 27, 36, 48, 64, 80]
    assert spread("double-twist", 4, 10) == [3, 9, 18, 36, 60, 100, 150, 225, 315, 441]
    assert Staged("double-twist", [4] * 4).saturation_length == 12
    assert (Staged("degree3", [3] * 4).paths(4) == 1).all()  # a butterfly
    assert Staged("degree2", [80]).paths(70)[35] == math.comb(70, 35)


@given(
    st.sampled_from(["degree2", "degree3", "double-twist"]),
    st.lists(st.integers(3, 5), min_size=2, max_size=2),
    st.integers(1, 7),
)
def test_paths_are_the_products_of_the_stages_matrices(family, sizes, stages):
    graph, counts = Staged(family, sizes), np.eye(math.prod(sizes))[0]
    for stage in range(stages):
        counts = counts @ graph.adjacency(stage)
    assert graph.paths(stages).ravel().tolist() == counts.tolist()
    assert graph.spread(stages)[-1] == np.count_nonzero(counts)


@given(SPHERES, st.integers(0, 99), st.sampled_from([0, 1e6]))
def test_a_tracer_keeps_its_mass_and_its_sign_in_any_wind(family, seed, diffusivity):
    mesh, rng = hexagonal(family, 3), np.random.default_rng(seed)
    model = Tracer(
        mesh, lambda lat, _: rng.normal(0, 30, (2, len(lat))), 1e5, diffusivity=diffusivity
    )
    after = model.step(0, before := rng.random((2, len(mesh))).round())
    assert after.min() >= 0
    assert_allclose(after @ mesh.areas, before @ mesh.areas, rtol=1e-12)


def test_a_rotation_carries_a_blob_over_the_pole_and_leaves_a_constant_alone():
    def about_x(lat, lon):  # from longitude 90 to the north pole in 10 days
        lat, lon, speed = np.radians(lat), np.radians(lon), 6_371_008.8 * np.pi / 2 / 864_000
        return -speed * np.sin(lat) * np.cos(lon), speed * np.sin(lon)

    mesh = hexagonal("IB", 10)
    blob = np.exp(20 * mesh.positions[:, 1])
    moved, flat = Tracer(mesh, about_x, 864_000, source=1e-6).step(0, [blob, 0 * blob])
    centre = (moved * mesh.areas) @ mesh.positions
    assert_allclose(centre / np.linalg.norm(centre), [0, 0, 1], atol=0.02)
    assert_allclose(flat, 0.864, rtol=1e-10)


def calm(lat, lon):
    return 0, 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hexagonal("XB", 2), "one of PA, PB"),
        (lambda: hexagonal("IB", 0), "degree"),
        (lambda: hexagonal("IB", 2.5), "degree"),
        (lambda: hexagonal("PA", 10**6), "the limit"),
        (lambda: hexagonal("TA", 120).diameter, "too long"),
        (lambda: toroidal(3, 4), "even"),
        (cartesian, "each size"),
        (lambda: spread("butterfly", 2, 3), "one of degree2"),
        (lambda: spread("double-twist", 3, 3), "even number"),
        (lambda: spread("degree3", 10, 1000), "the limit"),
        (lambda: spread("degree2", 1, 10**12), "stages"),
        (lambda: hexagonal("TA", 1).split(hexagonal("IB", 1)), "finer mesh"),
        (lambda: Tracer(hexagonal("PA", 2), calm, 1), "mesh of the sphere"),
        (lambda: Tracer(hexagonal("IA", 2), lambda *_: (1e9, 0), 1e6), "in m/s"),
        (lambda: Tracer(hexagonal("IA", 2), lambda *_: (np.nan, 0), 1), "the wind"),
        (lambda: Tracer(hexagonal("IA", 1), calm, 1).step(0, np.ones(3)), "20 cells"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(pk.InputError, match=message):
        make()
