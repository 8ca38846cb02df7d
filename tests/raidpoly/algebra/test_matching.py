from random import Random

import networkx

from raidpoly.algebra import edmonds_test, maximum_matching, perfect_matching, tutte_test


def test_general_graphs_agree_with_networkx():
    rng = Random(1)
    outcomes = set()
    for seed in range(200):
        graph = networkx.gnp_random_graph(rng.randint(0, 16), rng.random() / 2, seed=seed)
        size = len(networkx.max_weight_matching(graph, maxcardinality=True))
        found = maximum_matching(graph.edges, seed=seed)
        assert len(found) == size and networkx.is_matching(graph, set(found))
        exists = 2 * size == len(graph)
        outcomes.add(exists)
        assert tutte_test(graph.edges, vertices=graph, seed=seed).is_zero != exists
        perfect = perfect_matching(graph.edges, vertices=graph, seed=seed)
        assert networkx.is_perfect_matching(graph, set(perfect)) if exists else perfect is None
    assert outcomes == {True, False}


def test_bipartite_graphs_agree_with_networkx():
    rng = Random(2)
    outcomes = set()
    for seed in range(100):
        left, right = rng.randint(4, 5), 5
        graph = networkx.bipartite.random_graph(left, right, 0.5, seed=seed)
        exists = len(networkx.bipartite.maximum_matching(graph, range(left))) == len(graph)
        outcomes.add(exists)
        edges = [(min(edge), max(edge) - left) for edge in graph.edges]
        assert (
            edmonds_test(edges, left=range(left), right=range(right), seed=seed).is_zero != exists
        )
    assert outcomes == {True, False}


def test_loops_and_repeated_edges_change_nothing():
    edges = [("a", "a"), ("b", "a"), ("a", "b"), ("c", "c")]
    assert maximum_matching(edges) == [("b", "a")]
    assert perfect_matching(edges) is None
