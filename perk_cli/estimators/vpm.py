"""Variable projection with grid search: the atom that correlates best with each voxel."""

import math
import warnings

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.spatial import KDTree

from perk_cli.estimators.forward import Forward, Known
from perk_cli.estimators.model import Solution, marked
from perk_cli.estimators.protocol import Protocol
from perk_cli.estimators.refinement import constant
from perk_cli.estimators.status import Status
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.parallel import ordered_map, spans

MAX_DICTIONARY_BYTES = 2e9
"""What a laptop can spare, for one dictionary or for those of all threads. A grid grows as a power of its points, so a
higher limit would buy little resolution and risk running out of memory."""
TREE_UP_TO_SIZE = 12
"""A k-d tree prunes less with each dimension, and in many it is slower than matrix products. The crossing depends on
the dictionary, so this is a judgement; both find the same atom."""
_TREE_FROM_VOXELS = 64
"""Up to this many voxels take one pass of matrix products over the atoms, which is too little work to repay a tree."""
_RUN = 100
"""Atoms that are kept or dropped together; it divides the default 500 points, so no run straddles two rows of that
grid. Longer runs prune less, and shorter ones cost more tests."""


def grid_axes(protocol: Protocol, size: int) -> list[Array]:
    """The values of each latent parameter. A dictionary of `size` rows that is too large is refused."""
    points = protocol.vpm.points
    counts = [points.get(name, 500) if isinstance(points, dict) else points for name in protocol.latent]
    atoms = math.prod(counts)
    if (needed := 8 * atoms * (size + len(counts))) > MAX_DICTIONARY_BYTES:
        raise PerkError(
            f"a grid of {' × '.join(map(str, counts))} = {atoms:,} atoms needs {needed // 10**8 / 10:,.1f} GB, above "
            f"the limit of {MAX_DICTIONARY_BYTES / 1e9:g} GB. Lower vpm.points, "
            "or use perk estimate. Or lower --points."
        )
    return [
        (np.geomspace if prior.logarithmic else np.linspace)(*protocol.vpm.ranges.get(name, prior.stated), count)
        for (name, prior), count in zip(protocol.latent.items(), counts, strict=True)
    ]


def cluster_centres(points: Array, count: int, seed: int) -> Array:
    """k-means++ centres (clusters, known) of `points` (voxels, known)."""
    distinct = np.unique(points, axis=0)
    if len(distinct) <= count:
        return distinct
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        return kmeans2(np.sort(points, axis=0) if points.shape[1] == 1 else points, count, 20, minit="++", seed=seed)[0]


def best_by_products(atoms: Array, signals: Array) -> Array:
    """Exhaustive search over unit `atoms` (size, atoms), in blocks that stay in the cache."""
    best, score = np.zeros(signals.shape[1], int), np.full(signals.shape[1], -1.0)
    signed = atoms.min() < 0 or signals.min() < 0
    for some in spans(atoms.shape[1], 2048):
        block = np.ascontiguousarray(atoms[:, some])
        for voxels in spans(signals.shape[1], 64):
            products = signals[:, voxels].T @ block
            if signed:
                np.abs(products, out=products)
            found = products.argmax(axis=1)
            value = products[np.arange(len(found)), found]
            better = value > score[voxels]
            best[voxels][better], score[voxels][better] = found[better] + some.start, value[better]
    return best


def _within_reach(atoms: Array, queries: Array) -> Array:
    """The atoms that can be nearest to some query, which for tissue are few. All are non-negative unit vectors.

    Consecutive atoms lie within an angle r of their middle one, and a query within d of the nearest middle.
    So a run matters to a query only if its middle is within d + r, and that test is one more matrix product.
    """

    def sine(cosine: Array) -> Array:
        return np.sqrt(np.maximum(1 - cosine**2, 0))

    whole = atoms.shape[1] // _RUN * _RUN
    runs = atoms[:, :whole].reshape(len(atoms), -1, _RUN)
    middles = np.ascontiguousarray(runs[:, :, _RUN // 2])
    cos_r = (middles.T[:, None] @ runs.transpose(1, 0, 2))[:, 0].min(axis=1)
    extended, wanted = np.vstack([middles, cos_r, sine(cos_r)]), np.zeros(len(cos_r), bool)
    for span in spans(len(queries), 32):
        cos_d = (queries[span] @ middles).max(axis=1)
        wanted |= (np.column_stack([queries[span], -cos_d, sine(cos_d)]) @ extended).max(axis=0) >= -1e-9
    return np.concatenate([np.flatnonzero(wanted.repeat(_RUN)), np.arange(whole, atoms.shape[1])])


def best_by_tree(atoms: Array, signals: Array) -> Array:
    """The same atom: among unit vectors, the largest product is the nearest neighbour."""
    queries = (signals / np.maximum(np.linalg.norm(signals, axis=0), 1e-300)).T
    signed = atoms.min() < 0 or signals.min() < 0
    # Building the tree is most of the cost, unless there are very many queries.
    prune = not signed and atoms.shape[1] >= _RUN * max(1, len(queries) // 40)
    kept = _within_reach(atoms, queries) if prune else np.arange(atoms.shape[1])
    # The tree cuts along its axes, and prunes far better when they follow the atoms' own.
    axes = np.linalg.eigh(np.cov(atoms[:, :: max(1, atoms.shape[1] // 2003)]))[1]
    tree = KDTree(atoms.take(kept, axis=1).T @ axes, leafsize=64, balanced_tree=False, compact_nodes=False)
    distance, best = tree.query(queries @ axes)
    if signed:
        mirrored, other = tree.query(-queries @ axes, distance_upper_bound=distance.max())
        best = np.where(mirrored < distance, other, best)
    return kept[best]


class GridSearch:
    """One dictionary for each cluster of the known maps, built when its voxels are matched."""

    least_squares = True
    refines = False

    def __init__(self, forward: Forward, known_sample: Known, threads: int, journal: Journal) -> None:
        self.forward, self._journal, protocol = forward, journal, forward.protocol
        self.axes = grid_axes(protocol, forward.size)
        self._grid = np.array(np.meshgrid(*self.axes, indexing="ij")).reshape(len(self.axes), -1)
        self._threads = int(np.clip(MAX_DICTIONARY_BYTES // (8 * forward.size * self._grid.shape[1]), 1, threads))
        self._widths = np.array([prior.stated[1] - prior.stated[0] for prior in protocol.given.values()])
        self.centres = np.zeros((1, 0))
        if protocol.given:
            self.centres = cluster_centres(self._points(known_sample), protocol.vpm.clusters, protocol.training.seed)

    def _points(self, known: Known) -> Array:
        return np.array(np.broadcast_arrays(*(known[name] for name in self.forward.protocol.given))).T / self._widths

    def clusters(self, known: Known, voxels: int) -> Array:
        """Each voxel's cluster."""
        return np.broadcast_to(vq(self._points(known), self.centres)[0] if known else 0, voxels)

    def dictionary(self, cluster: int) -> tuple[Array, Array]:
        """Unit atoms (size, atoms), and their norms at M0 = 1."""
        protocol = self.forward.protocol
        known = dict(zip(protocol.given, (self.centres[cluster] * self._widths)[:, None], strict=True))
        atoms = np.empty((self.forward.size, self._grid.shape[1]))
        for span in spans(atoms.shape[1], max(64, 2**16 // self.forward.size)):
            atoms[:, span] = self.forward.signals(known | dict(zip(protocol.latent, self._grid[:, span], strict=True)))
        norms = np.maximum(np.sqrt(np.einsum("da,da->a", atoms, atoms)), 1e-150)
        atoms /= norms
        return atoms, norms

    def solve(
        self,
        signals: Array,
        known: Known,
        valid: Array | None = None,
        sigma: Array | float = 0.0,
        most_steps: Array | None = None,
    ) -> Solution:
        """The best atom for each of `signals` (size, voxels). Every sample counts, whatever `valid` says."""
        labels = self.clusters(known, signals.shape[1])
        best, m0 = np.empty(len(labels), int), np.empty(len(labels), np.float32)
        present = np.unique(labels).tolist()

        def match(cluster: int) -> tuple[Array, Array, Array]:
            chosen = np.flatnonzero(labels == cluster)
            atoms, norms = self.dictionary(cluster)
            measured = signals[:, chosen].astype(np.float64)
            pays = len(atoms) <= TREE_UP_TO_SIZE and len(chosen) >= _TREE_FROM_VOXELS
            found = (best_by_tree if pays else best_by_products)(atoms, measured)
            return chosen, found, np.abs(np.einsum("dv,dv->v", atoms[:, found], measured)) / norms[found]

        for chosen, found, scale in self._journal.progress(
            ordered_map(match, present, self._threads), len(present), "dictionaries"
        ):
            best[chosen], m0[chosen] = found, scale
        latent = self._grid[:, best]
        at_edge = np.zeros(len(best), bool)
        for row, axis, prior in zip(latent, self.axes, self.forward.protocol.latent.values(), strict=True):
            at_edge |= ((row == axis[0]) | (row == axis[-1])) & prior.flag_bounds
        return Solution(latent.astype(np.float32), m0, marked(constant(Status.FITTED), at_edge, Status.AT_BOUND))


def over_grid(protocol: Protocol) -> Protocol:
    """The protocol with its latent ranges set to the grid's, so that a surrogate covers every atom."""
    latent = {
        name: prior.model_copy(
            update={
                prior.key: protocol.vpm.ranges.get(name, prior.stated),
                "prior": "uniform" if prior.prior == "uniform" or not prior.logarithmic else "loguniform",
                "quantiles": (),
                "maps": (),
            }
        )
        for name, prior in protocol.latent.items()
    }
    known = {
        name: prior.model_copy(update={"prior": "uniform", "quantiles": (), "maps": ()})
        for name, prior in protocol.known.items()
    }
    return protocol.model_copy(update={"latent": latent, "known": known})
