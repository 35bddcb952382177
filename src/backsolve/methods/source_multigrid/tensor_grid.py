"""Nodes of a tensor grid: the grid of half as many cells, and the sine transform's high frequencies."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from backsolve.arrays import Array, Indices, Mask, Operator, Sparse
from backsolve.linalg.grid_transfer import fractional_indices, interpolation

# Of the highest frequency. The coarse grid holds those up to a half, but interpolates a mode near that limit with half
# of its energy in an alias, along each axis. At a quarter, the aliases have 3 % of it.
_OVERLAPPING = 0.25
_SHELLS_PER_OCTAVE = 4  # the Hessian falls as the fourth power of the frequency, so by a factor of two across a shell


@dataclass(frozen=True, eq=False)
class TensorGrid:
    """A tensor grid, given by its `lines`, the coordinates along each axis."""

    lines: tuple[Array, ...]
    coarsest: int
    """With so few cells along every axis, a grid is coarsened no further."""

    @classmethod
    def under(cls, vertices: Array, coarsest: int) -> "TensorGrid | None":
        """The grid whose nodes are these vertices, or None if there is none."""
        lines = tuple(np.unique(axis) for axis in vertices.T)
        return cls(lines, coarsest) if np.prod([len(axis) for axis in lines], dtype=float) == len(vertices) else None

    @cached_property
    def _halved(self) -> list[bool]:
        """Which axes the next coarsening halves. One waits while its cells are twice as long as another's."""
        cells = np.array([len(axis) - 1 for axis in self.lines])
        widths = np.array([np.ptp(axis) for axis in self.lines]) / cells
        able = (cells > 2) & (cells.max() > self.coarsest)
        return list(able & (widths < 1.9 * widths[able].min(initial=np.inf)))

    def coarser(self) -> "TensorGrid | None":
        """The grid of half as many cells, or None on the coarsest.

        An odd number of cells gives lines that lie between the present ones, so that equal cells stay equal.
        """

        def halve(axis: Array) -> Array:
            return np.interp(np.linspace(0, len(axis) - 1, len(axis) // 2 + 1), np.arange(len(axis)), axis)

        if not any(self._halved):
            return None
        lines = (halve(axis) if halved else axis for axis, halved in zip(self.lines, self._halved, strict=True))
        return TensorGrid(tuple(lines), self.coarsest)

    def _line_indices(self, points: Array) -> tuple[list[Indices], Mask]:
        """Each point's line along every axis, and whether it lies on all of them."""
        index = [np.searchsorted(a, x).clip(max=len(a) - 1) for a, x in zip(self.lines, points.T, strict=True)]
        return index, np.all([a[i] == x for a, i, x in zip(self.lines, index, points.T, strict=True)], axis=0)

    def contained(self, nodes: Array, points: Array) -> Mask:
        """Which of the nodes are among the points."""
        index, on_lines = self._line_indices(points)
        present = np.zeros([len(axis) for axis in self.lines], dtype=bool)
        present[tuple(indices[on_lines] for indices in index)] = True
        return np.asarray(present[tuple(self._line_indices(nodes)[0])])

    def transfer(self, coarse: "TensorGrid", points: Array) -> tuple[Sparse, Array]:
        """Interpolation to the points, from the coarse nodes whose nearest node here is a point; and those nodes."""
        nodes = np.column_stack([axis.ravel(order="F") for axis in np.meshgrid(*coarse.lines, indexing="ij")])
        exact = fractional_indices(self.lines, nodes)
        nearest = [axis[index.round().astype(int)] for axis, index in zip(self.lines, exact, strict=True)]
        kept = np.flatnonzero(self.contained(np.column_stack(nearest), points))
        return interpolation(coarse.lines, points, x_fastest=True)[:, kept], nodes[kept]

    def high_pass(self, nodes: Array, hessian: Operator | None = None) -> Operator | None:
        """The inverse of the mass matrix on the frequencies that the coarser grid lacks, and zero on the rest.

        Along an axis these are sines if both ends are missing from `nodes`, cosines if neither is, and else quarter
        waves (Adavani and Biros 2008, Algorithm 3). None unless the cells are equal and the nodes fill a box.

        Given the `hessian`, the filter also takes in the upper half of the coarser grid's frequencies, and divides each
        shell of frequencies by the Hessian's size there. One product with random signs measures all the shells.
        """
        from scipy import fft

        index = self._line_indices(nodes)[0]
        even = all(np.ptp(np.diff(axis)) < 1e-6 * np.ptp(axis) / len(axis) for axis in self.lines)
        if not even or np.prod([np.ptp(indices) + 1 for indices in index]) != len(nodes):
            return None
        transforms, angles, lengths = [], [], []
        for axis, indices in zip(self.lines, index, strict=True):
            low, high, count = indices.min() > 0, indices.max() < len(axis) - 1, indices.max() - indices.min() + 1
            transforms.append(((fft.dst, fft.idst) if low else (fft.dct, fft.idct), 1 if low == high else 3))
            fixed = int(low) + int(high)
            angles.append(np.pi * (np.arange(count) + fixed / 2.0) / (count + fixed - 1))
            lengths.append(np.convolve(np.diff(axis), [0.5, 0.5])[indices])
        cutoff = (0.5 if hessian is None else _OVERLAPPING) - 1e-4
        rough = ~reduce(
            np.multiply.outer, [(a < cutoff * np.pi) | (not h) for a, h in zip(angles, self._halved, strict=True)]
        )
        mass = reduce(np.multiply.outer, [(2.0 + np.cos(angle)) / 3.0 for angle in angles])
        where, scale = tuple(indices - indices.min() for indices in index), np.prod(lengths, axis=0) ** -0.5

        def transform(box: Array, way: int) -> Array:
            for axis, (functions, kind) in enumerate(transforms):
                box = functions[way](box, kind, axis=axis, norm="ortho")
            return box

        def to_modes(residual: Array) -> Array:
            box = np.zeros(mass.shape)
            box[where] = scale * residual
            return transform(box, 0)

        def to_nodes(modes: Array) -> Array:
            return np.asarray(scale * transform(modes, 1)[where])

        gain = rough / mass
        if hessian is not None and rough.any():
            squares = [
                (1.0 - np.cos(angle)) / (2.0 + np.cos(angle)) / (axis[1] - axis[0]) ** 2
                for angle, axis in zip(angles, self.lines, strict=True)
            ]
            octaves = 0.5 * np.log2(reduce(np.add.outer, squares)[rough])
            shells = np.unique((_SHELLS_PER_OCTAVE * (octaves - octaves.min())).astype(int), return_inverse=True)[1]
            probe = np.sqrt(gain) * np.random.default_rng(0).choice([-1.0, 1.0], gain.shape)
            image = (np.sqrt(gain) * to_modes(hessian(to_nodes(probe))))[rough]
            sizes = np.sqrt(np.bincount(shells, image**2) / np.bincount(shells))
            if sizes.all():
                gain[rough] /= sizes[shells]
        return lambda residual: to_nodes(gain * to_modes(residual))
