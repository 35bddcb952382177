"""A Gaussian with a sparse precision Q that is too large to factor: its samples and its variances, by multigrid.

Both come from a square root B of the covariance. For a Matérn field that is one solve with the root of Q. For a Q of
second order with the diagonal D, it is D^-½ (D^-½ Q D^-½)^-½, which is a short sum of shifted inverses (Hale, Higham
and Trefethen 2008).

A variance is the squared length of a row of B, and so the expected sum of (Bz)² over any probes z whose Σ zzᵀ has the
mean I. A row is smooth but for a peak at its own point, so two kinds of probes leave far less error than white noise.
Those that are constant on a box take the smooth part exactly. The others have random signs on points of one colour,
which lie far apart, so that the peak meets one of them at a time.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import count as counting

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import ellipj, ellipkm1

from backsolve.arrays import Array, Indices, Operator, Sparse
from backsolve.inverse.penalty import Penalty, Piece, SquaredTerm
from backsolve.inverse.precision import extended, piece_solver, restricted, second_order_solver
from backsolve.kernels.simd import WIDTH
from backsolve.linalg.direct.nested_dissection import bisect
from backsolve.mesh.space import Part
from backsolve.parallel import threads
from backsolve.progress import phase

TIGHT = 1e-9
"""The tolerance of a product with the covariance. Its error counts times the largest eigenvalue of the data."""
_LOOSE = 1e-3  # the relative error of a square root, which is a tenth of that of the probing
_THREADS = 2  # the most that solve at once, for each one's block takes as much memory as the matrix and its levels


class UnfactoredGaussian:
    """A Gaussian of zero mean and the precision weight × matrix. A free variable with an empty row is zero.

    The matrix is as `Penalty.second_order` gives it, so that of a Matérn prior is never formed.
    """

    def __init__(self, penalty: Penalty, matrix: Sparse, positions: Array, weight: float) -> None:
        self._matrix, self._weight, self._pieces = matrix, weight, penalty.pieces(matrix)
        diagonal = weight * matrix.diagonal()
        for piece in self._pieces:
            diagonal[piece.group] = 0.0
        self._lone = np.flatnonzero(diagonal)
        self._lone_sd, self._lone_positions = diagonal[self._lone, None] ** -0.5, positions[self._lone]
        self._roots = [
            _ShiftedInverses(restricted(matrix, piece.group), piece.part.positions[piece.entries])
            if piece.squared is None
            else _MaternRoot(piece)
            for piece in self._pieces
        ]
        self.dimension = len(self._lone) + sum(len(root.positions) for root in self._roots)
        """The number of entries in the white noise that `draws` takes."""

    def unheld(self) -> int | None:
        """A variable in a connected region whose level the precision does not see, if there is one."""
        seen = np.abs(self._matrix @ np.ones(self._matrix.shape[0])) > 1e-13 * self._matrix.diagonal()
        for piece in self._pieces:
            if piece.squared is None:
                labels = connected_components(restricted(self._matrix, piece.group), connection="strong")[1]
                if (free := np.bincount(labels, seen[piece.group])[labels] == 0).any():
                    return int(piece.group[np.argmax(free)])
        return None

    def covariance(self) -> Operator:
        """Its product with blocks. The function holds the solvers, so their memory is free again once it is dropped."""
        solvers = [piece_solver(piece, self._matrix, TIGHT) for piece in self._pieces]

        def product(block: Array) -> Array:
            if solvers and len(self._pieces[0].group) == len(block):
                return solvers[0](block) / self._weight
            found = extended(self._lone_sd**2 * block[self._lone], self._lone, len(block))
            for piece, solve in zip(self._pieces, solvers, strict=True):
                found[piece.group] = solve(block[piece.group]) / self._weight
            return found

        return product

    def draws(self, white: Array) -> Array:
        """B times columns of white noise."""
        found, first = np.zeros((self._matrix.shape[0], white.shape[1])), len(self._lone)
        found[self._lone] = self._lone_sd * white[:first]
        with phase("Drawing from the prior"):
            for piece, root in zip(self._pieces, self._roots, strict=True):
                own = white[first : (first := first + len(root.positions))]
                for columns, image in zip(
                    _chunks(own), root.images([own[:, each] for each in _chunks(own)]), strict=True
                ):
                    found[piece.group, columns] = image / np.sqrt(self._weight)
        return found

    def variances(self, linear: Operator, own: Array) -> Array:
        """An estimate for each entry of x = T y, where `linear` applies T to blocks, and `own` is T's diagonal.

        The share of xᵢ that follows (Qy)ᵢ has the exact variance Tᵢᵢ² / Qᵢᵢ, so only the rest is probed (Sidén et al.
        2018). That share is most of the peak if Q is of second order, and is not worth a product with a Matérn Q.
        """
        total, diagonal = np.zeros(len(own)), self._matrix.diagonal()

        def add(group: Indices, images: Iterable[Array], split: bool) -> None:
            shares = np.zeros(len(own))
            shares[group] = split * own[group] / diagonal[group]
            total[:] += shares * own
            for image in images:
                whole = extended(image, group, len(own))
                rest = linear(whole)
                if split:
                    rest -= shares[:, None] * (self._matrix @ whole)
                total[:] += np.einsum("ij,ij->i", rest, rest)

        if len(self._lone):
            probes = _Probes(self._lone_positions, diagonal[self._lone] ** 0.5, *_ShiftedInverses.probes)
            add(self._lone, (np.sqrt(self._weight) * self._lone_sd * block for block in probes), True)
        for piece, root in zip(self._pieces, self._roots, strict=True):
            add(piece.group, _probed(root), piece.squared is None)
        return total / self._weight


def matern_variances(operator: Sparse, part: Part) -> Array:
    """An estimate of the diagonal of A⁻¹ M A⁻¹, for the operator A and the volumes M."""
    every = np.arange(len(part.volumes))
    root = _MaternRoot(Piece(every, every, part, SquaredTerm(operator, part.volumes, np.ones(len(every)))))
    return np.asarray(sum(np.einsum("ij,ij->i", image, image) for image in _probed(root)))


def _probed(root: "_MaternRoot | _ShiftedInverses") -> Iterator[Array]:
    """B times each block of its probes."""
    probes = _Probes(root.positions, root.smooth, *root.probes)
    images = root.images(probes)
    with phase("Estimating variances", len(probes)) as advance:
        for image in images:
            yield image
            advance()


class _Probes:
    """Blocks of probes: `smooth` on each of so many boxes, and then so many colours, with the boxes projected out."""

    def __init__(self, positions: Array, smooth: Array, boxes: int, colours: int) -> None:
        size, random = len(positions), np.random.default_rng(0)
        levels = max(size.bit_length(), boxes.bit_length())
        code, every = bisect(positions, levels), np.arange(size)
        colour = _colours(positions, code >> min(levels, colours.bit_length() - 1), colours)
        self._colours = sparse.csc_array((random.choice([-1.0, 1.0], size), (every, colour)))
        box = np.unique(code >> (levels + 1 - boxes.bit_length()), return_inverse=True)[1]
        unit = smooth / np.sqrt(np.bincount(box, smooth**2))[box]
        self._boxes = sparse.csc_array((unit, (every, box)))[:, :boxes]

    def __len__(self) -> int:
        return len(_chunks(self._boxes)) + len(_chunks(self._colours))

    def __iter__(self) -> Iterator[Array]:
        for columns in _chunks(self._boxes):
            yield self._boxes[:, columns].toarray(order="C")
        for columns in _chunks(self._colours):
            block = self._colours[:, columns].toarray(order="C")
            block -= self._boxes @ (self._boxes.T @ block)
            yield block


def _colours(positions: Array, tiles: Indices, count: int) -> Indices:
    """Each point's place in its tile, by halving the tile along the axes in turn. `count` is a power of 2."""
    cell = np.unique(tiles, return_inverse=True)[1]
    for level in range(count.bit_length() - 1):
        order = np.lexsort((*np.roll(positions, level, axis=1).T, cell))
        sizes, rank = np.bincount(cell), np.empty_like(cell)
        rank[order] = np.arange(len(cell))
        cell = 2 * cell + (2 * (rank - (np.cumsum(sizes) - sizes)[cell]) >= sizes[cell])
    return cell % count


def _chunks(block: Array) -> list[slice]:
    """The columns that are solved for at a time."""
    width = WIDTH * min(threads.count(), _THREADS)
    return [slice(first, first + width) for first in range(0, block.shape[1], width)]


class _MaternRoot:
    """B = S⁻¹A⁻¹M^½, or where some values are fixed, Q⁻¹ times the free rows of S A M^-½."""

    probes = 512, 512
    """Boxes and colours. The variance is spread over all scales, and so many leave an error of about 1 % in sd."""

    def __init__(self, piece: Piece) -> None:
        assert piece.squared is not None
        self._piece, self._operator, self._scale = piece, piece.squared.operator, piece.squared.scale[:, None]
        self.positions, self.smooth = piece.part.positions, np.sqrt(piece.squared.mass)

    def images(self, blocks: "_Probes | list[Array]") -> Iterator[Array]:
        entries, roots = self._piece.entries, self.smooth[:, None]
        if len(entries) == len(roots):
            solve = second_order_solver(self._operator, self.positions, _LOOSE)
            return (solve(roots * block) / self._scale for block in blocks)
        # The error is measured against the energy of a draw, which is the number of values, and lies in smooth modes.
        solve = piece_solver(self._piece, None, 10.0 * _LOOSE / np.sqrt(len(entries)))
        return (solve((self._scale * (self._operator @ (block / roots)))[entries]) for block in blocks)


class _ShiftedInverses:
    """B = Σ wₖ (Q + σₖ D)⁻¹ D^½. One shift's solver exists at a time, and serves all blocks."""

    probes = 64, 128
    """Boxes and colours. In 3D most of the variance is in the peak, so fewer leave an error of 1 or 2 % in sd."""

    def __init__(self, matrix: Sparse, positions: Array) -> None:
        self._matrix, self.positions, self.smooth = matrix, positions, np.sqrt(matrix.diagonal())

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        """The fewest weights and shifts that give x^-½ on the spectrum of D⁻¹Q."""
        solve, diagonal = second_order_solver(self._matrix, self.positions, _LOOSE), self.smooth**2
        mode: Array = 1.0 + np.random.default_rng(0).standard_normal(len(diagonal))
        for _ in range(4):  # of inverse iteration, which comes well within the factor of 2 that is allowed below
            mode = solve(diagonal * mode / np.abs(mode).max())
        low = 0.5 * (mode @ (self._matrix @ mode)) / (diagonal @ mode**2)
        high = float((abs(self._matrix) @ (1.0 / self.smooth) / self.smooth).max())  # by Gershgorin's circles
        period, spectrum = ellipkm1(low / high), np.geomspace(low, high, 500)
        for terms in counting(1):
            sn, cn, dn, _ = ellipj((np.arange(terms) + 0.5) * period / terms, 1.0 - low / high)
            weights, shifts = 2.0 * period * np.sqrt(low) / (np.pi * terms) * dn / cn**2, low * (sn / cn) ** 2
            error = np.abs(np.sqrt(spectrum) * (weights / (spectrum[:, None] + shifts)).sum(axis=1) - 1.0).max()
            if error < 3.0 * _LOOSE or terms == 40:
                break
        return weights, shifts

    def images(self, blocks: "_Probes | list[Array]") -> Iterator[Array]:
        sums: dict[int, Array] = {}
        with phase("Taking the root of the prior", len(self._terms[0])) as advance:
            for weight, shift in zip(*self._terms, strict=True):
                shifted = self._matrix + sparse.diags_array(shift * self.smooth**2)
                solve = second_order_solver(shifted, self.positions, _LOOSE)
                for index, block in enumerate(blocks):
                    total = sums.setdefault(index, np.zeros(block.shape, np.float32))
                    total += solve(weight * self.smooth[:, None] * block)
                del shifted, solve
                advance()
        return (sums.pop(index).astype(float) for index in range(len(blocks)))
