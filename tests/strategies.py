"""Hypothesis strategies for graphs and forests."""

from hypothesis import strategies as st

from qiskit_compshadow.compression.forest import Forest


@st.composite
def graphs(draw, most=8, connected=True):
    """A size and one-way edges."""
    size = draw(st.integers(2, most))
    names = draw(st.permutations(range(size)))
    pairs = [(q, draw(st.integers(0, q - 1))) for q in range(1, size)]
    if not connected:
        pairs = [pairs[0]] + [pair for pair in pairs[1:] if draw(st.booleans())]
    pairs += draw(st.lists(st.tuples(*[st.integers(0, size - 1)] * 2), max_size=4))
    edges = {frozenset(pair): pair for pair in pairs if pair[0] != pair[1]}
    return size, [(names[a], names[b]) for a, b in edges.values()]


def supports(size):
    return st.sets(st.integers(0, size - 1), min_size=1).map(sorted)


@st.composite
def forests(draw):
    """A graph, a support, and any forest on the graph that reads it."""
    size, edges = draw(graphs())
    parents = {}
    for qubit in draw(st.permutations(range(size))):
        near = [a + b - qubit for a, b in edges if qubit in (a, b) and a + b - qubit in parents]
        parents[qubit] = draw(st.sampled_from([*near, *near, *near, None]))
    support = draw(supports(size))
    return size, edges, support, Forest.from_parents(parents, support)
