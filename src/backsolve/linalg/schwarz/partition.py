"""Cutting the nodes of a mesh into overlapping subdomains."""

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.linalg.grid_transfer import grid_lines


def node_graph(matrix: Sparse, nodes: Indices, count: int) -> Sparse:
    """Which nodes the matrix couples, given each unknown's node. Symmetric, and with a full diagonal."""
    ones = np.ones(len(nodes), dtype=bool)
    members = sparse.csr_array(
        (ones, nodes.astype(np.int32), np.arange(len(nodes) + 1, dtype=np.int32)), (len(nodes), count)
    )
    columns = nodes.astype(np.int32)[matrix.indices]
    by_node = sparse.csr_array((np.ones(len(columns), dtype=bool), columns, matrix.indptr), (len(nodes), count))
    graph = members.T.tocsr() @ by_node
    return (graph + graph.T + sparse.eye_array(count, dtype=bool)).tocsr()


def partition(graph: Sparse, points: Array, count: int) -> Indices:
    """Each node's subdomain: boxes on a grid, else by recursive bisection of the graph."""
    if (lines := grid_lines(points)) is None:
        parts = np.zeros(len(points), dtype=np.int64)
        _bisect(graph, np.arange(len(points)), 0, count, parts)
        return parts
    cuts = np.ones(len(lines), dtype=np.int64)
    for prime in _primes(count):
        # Across the longest side, for stretched cells are coupled strongly only along their short one.
        room = np.array([len(line) for line in lines]) >= 2 * prime * cuts
        cuts[np.argmax(np.ptp(points, axis=0) / cuts * np.where(room, 1.0, 1e-9))] *= prime
    boxes = [
        np.searchsorted((line[1:] + line[:-1]) / 2.0, axis) * cut // len(line)
        for line, axis, cut in zip(lines, points.T, cuts, strict=True)
    ]
    return np.asarray(np.ravel_multi_index(tuple(boxes), tuple(cuts)))


def _primes(number: int) -> list[int]:
    """The prime factors of a number, largest first."""
    smallest = next((factor for factor in range(2, int(number**0.5) + 1) if number % factor == 0), number)
    return [] if number == 1 else [*_primes(number // smallest), smallest]


def _bisect(graph: Sparse, members: Indices, first: int, count: int, parts: Indices) -> None:
    """Recursive graph bisection (Simon 1991): write `count` labels, from `first`, into `parts[members]`.

    Each cut is between two nodes that are far apart, by which of them is fewer edges away.
    """
    from scipy.sparse.csgraph import dijkstra

    if count == 1 or len(members) < 2:
        parts[members] = first
        return
    subgraph, end = graph[members][:, members], 0
    distances = []
    for _ in range(3):
        distances.append(np.minimum(dijkstra(subgraph, indices=end, unweighted=True), len(members)))
        end = int(np.argmax(distances[-1]))
    order = members[np.lexsort((distances[1], distances[1] - distances[2]))]
    cut = len(members) * (count // 2) // count
    _bisect(graph, np.sort(order[:cut]), first, count // 2, parts)
    _bisect(graph, np.sort(order[cut:]), first + count // 2, count - count // 2, parts)


def overlapping(graph: Sparse, parts: Indices, overlap: int) -> list[Indices]:
    """The nodes of each subdomain that has any, grown by `overlap` layers of neighbours."""
    labels = np.unique(parts, return_inverse=True)[1]
    members = sparse.csr_array((np.ones(len(parts), dtype=bool), (labels, np.arange(len(parts)))))
    for _ in range(overlap):
        members = members @ graph
    members.sort_indices()
    return np.split(members.indices, members.indptr[1:-1])


def coordinate_part(positions: Array, count: int, index: int) -> Indices:
    """The points of part `index` of `count` equal ones, by recursive coordinate bisection."""
    members = np.arange(len(positions))
    while count > 1:
        widths = [np.ptp(axis[members]) for axis in positions.T]
        along, low = positions[:, np.argmax(widths)][members], count // 2
        middle = len(members) * low // count
        cut = np.partition(along, middle)[middle]
        first = along < cut
        first[np.flatnonzero(along == cut)[: middle - np.count_nonzero(first)]] = True
        members, count, index = (
            (members[first], low, index) if index < low else (members[~first], count - low, index - low)
        )
    return members
