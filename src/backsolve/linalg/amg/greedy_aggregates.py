"""The greedy aggregation of a graph's nodes, of Vaněk, Mandel and Brezina (1996)."""

import numpy as np

from backsolve.arrays import Indices, Sparse
from backsolve.kernels.cache import kernel


def greedy_aggregates(graph: Sparse) -> tuple[Indices, int]:
    """The aggregate of each node of a symmetric graph without loops, and their number. A lone node has −1."""
    seeded, aggregates = np.full((2, graph.shape[0]), -1, dtype=np.int64)
    return aggregates, _aggregate(graph.indptr, graph.indices, seeded, aggregates)


@kernel
def _aggregate(starts: Indices, neighbours: Indices, seeded: Indices, aggregates: Indices) -> int:
    """Each neighbourhood that is still wholly free seeds an aggregate. Every other node joins a seeded neighbour's."""
    count = 0
    for i in range(len(seeded)):
        free = seeded[i] < 0 and starts[i] < starts[i + 1]
        for k in range(starts[i], starts[i + 1]):
            free = free and seeded[neighbours[k]] < 0
        if free:
            seeded[i] = count
            for k in range(starts[i], starts[i + 1]):
                seeded[neighbours[k]] = count
            count += 1
    for i in range(len(seeded)):
        aggregates[i] = seeded[i]
        for k in range(starts[i], starts[i + 1]):
            if aggregates[i] < 0:
                aggregates[i] = seeded[neighbours[k]]
    return count
