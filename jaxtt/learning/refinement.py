"""ALS that adapts its ranks and does not overfit.

The outputs travel with the core that is being solved for. Each of its entries has a normal prior,
whose variance follows the entry's last value and the singular values of its three indices. Entries
that the samples could not tell from zero are left out, which also keeps the systems small.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from ..backend import svd
from ..trains import orthogonalise_cores, reverse
from .held_out import EXACT, Samples, ridge

Centre = Float[np.ndarray, "outputs r d s"]
Interface = Float[np.ndarray, "_ n"]

_MAX_UNKNOWNS = 768
_STALL = 0.4  # ranks may rise once an iteration leaves more than this share of the squared error
_PROGRESS = 0.85
_UNSEEN = 0.1  # the share of the squared error that an index which is still zero may hold
# A value counts if its square, times the number of samples, exceeds so many times the noise's.
_ENTRY_THRESHOLD, _RANK_THRESHOLD = 0.3, 10.0
_MAX_ITERATIONS, _PATIENCE = 40, 3
_TRIAL, _HORIZON = 6, 8  # iterations after which runs are compared, and how many are foreseen


class Refinement:
    """A train in the making. ``cores`` and ``square`` are the best so far, by held-out error."""

    def __init__(self, cores: Sequence[np.ndarray], samples: Samples, max_rank: int) -> None:
        self.cores, self.idle, self.gain = list(cores), 0, 0.0
        self.square = samples.held_out_square(samples.predict(cores))
        self._samples, self._noise = samples, max(self.square, EXACT)
        self._max_rank, self._rank = max_rank, max(map(len, cores))
        first, *self._others = orthogonalise_cores(cores, 0)
        self._centre, self._polynomials = first[:, None], samples.polynomials
        self._rights = [np.ones((1, len(samples.roots)))]
        for core, table in zip(reverse(self._others), self._polynomials[::-1], strict=False):
            self._rights.append(_advance(self._rights[-1], table, core))

    def iterate(self) -> None:
        """One sweep there and back."""
        self._sweep()
        predicted = self._sweep()
        square = self._samples.held_out_square(predicted)
        self.gain = square / self.square
        self.idle = 0 if self.gain < _PROGRESS else self.idle + 1
        self._noise = max(min(square, 2 * self.square), EXACT)
        # Spare ranks slow ALS down, so they wait until it stalls.
        if self.gain > _STALL:
            self._rank = min(self._rank + 1, self._max_rank)
        if square < self.square:
            self.cores, self.square = [self._centre[:, 0], *self._others], square

    def _sweep(self) -> Float[np.ndarray, "outputs n"]:
        """Solve for each core in turn, and then turn the train round. Returns its values."""
        samples, tables = self._samples, self._polynomials
        lefts, done, centre = [np.ones((1, len(samples.roots)))], [], self._centre
        for k, table in enumerate(tables):
            left = lefts[k] * samples.roots
            centre, predicted = self._solve(centre, left, table, self._rights.pop())
            if k == len(tables) - 1:
                break
            residual = (samples.values - predicted)[:, : samples.fitted]
            basis, rest = self._split(
                centre, residual, left, table, tables[k + 1], self._rights[-1]
            )
            done.append(basis)
            lefts.append(_advance(lefts[k], table, basis))
            centre = np.tensordot(rest, self._others[k], axes=1)
        self._centre, self._others = centre.transpose(0, 3, 2, 1), reverse(done)
        self._rights, self._polynomials = lefts, tables[::-1]
        return predicted

    def _solve(
        self, centre: Centre, left: Interface, table: np.ndarray, right: Interface
    ) -> tuple[Centre, Float[np.ndarray, "outputs n"]]:
        count, noise = self._samples.fitted, self._noise
        squares = (centre**2).sum(axis=0)
        total = squares.sum() + noise
        a, d, b = (
            squares.sum(axis=others, keepdims=True) + _UNSEEN * noise
            for others in ((1, 2), (0, 2), (0, 1))
        )
        least = np.minimum(np.minimum(a, d), b)
        # Between the bound on an entry's square and what independent indices would give.
        variances = (squares + np.sqrt(least * a * d * b) / total).ravel()
        order = np.argsort(-variances)[:_MAX_UNKNOWNS]
        chosen = order[: max(1, (variances[order] * count > _ENTRY_THRESHOLD * noise).sum())]
        i, j, k = np.unravel_index(chosen, squares.shape)
        rows = left[i] * table[j]
        rows *= right[k]
        found = ridge(rows, self._samples, noise / variances[chosen])
        solved = np.zeros_like(centre)
        solved[:, i, j, k] = found
        return solved, found @ rows

    def _split(
        self,
        centre: Centre,
        residual: Float[np.ndarray, "outputs fitted"],
        left: Interface,
        table: np.ndarray,
        next_table: np.ndarray,
        next_right: Interface,
    ) -> tuple[Float[np.ndarray, "r d t"], Float[np.ndarray, "outputs t s"]]:
        """Keep what stands out of the noise, and add the direction that the residual asks for."""
        outputs, r, d, s = centre.shape
        count, limit = residual.shape[1], self._rank if outputs == 1 else self._max_rank
        unfolding = centre.transpose(1, 2, 0, 3).reshape(r * d, -1)
        u, values, _ = svd(unfolding)
        rank = np.clip((values**2 * count > _RANK_THRESHOLD * self._noise).sum(), 1, limit)
        basis = u[:, :rank]
        if extra := min(1, limit - rank, r * d - rank):
            before, after = (
                (rows[:8, None, :count] * polynomials[:, :count]).reshape(-1, count)
                for rows, polynomials in ((left, table), (next_right, next_table))
            )
            gradient = np.zeros((r * d, len(after)))
            gradient[: len(before)] = (
                before @ (after * residual[(residual**2).sum(axis=1).argmax()]).T
            )
            gradient -= basis @ (basis.T @ gradient)
            wider = np.linalg.qr(np.hstack([basis, svd(gradient)[0][:, :extra]]))[0]
            basis = np.hstack([basis, wider[:, rank:]])
        return basis.reshape(r, d, -1), (basis.T @ unfolding).reshape(-1, outputs, s).swapaxes(0, 1)


def constant_start(samples: Samples) -> list[np.ndarray]:
    """The mean of one output."""
    roots, values = samples.roots[: samples.fitted], samples.values[0, : samples.fitted]
    first, *others = (np.eye(1, len(table))[:, :, None] for table in samples.polynomials)
    return [first * (values @ roots / (roots @ roots)), *others]


def refined(
    starts: Sequence[Sequence[np.ndarray]],
    samples: Samples,
    goal: float,
    max_rank: int,
    rival: float = np.inf,
) -> tuple[Refinement, int]:
    """The best run, and the iterations of all. ``goal`` and ``rival`` are squared errors."""
    runs, spent = [Refinement(cores, samples, max_rank) for cores in starts], 0
    for iteration in range(_MAX_ITERATIONS):
        least = min(run.square for run in runs)
        # After a trial, a run goes on only if its pace would soon give it the lead.
        lead = 2 * min(least, rival) if iteration >= _TRIAL else np.inf
        going = [
            run
            for run in runs
            if run.idle < _PATIENCE and run.square * min(run.gain, 1) ** _HORIZON <= lead
        ]
        if least <= goal or not going:
            break
        with threadpool_limits(1):  # The systems are too small to share.
            for run in going:
                run.iterate()
        spent += len(going)
    return min(runs, key=lambda run: run.square), spent


def _advance(
    rows: Interface, table: Float[np.ndarray, "d n"], core: Float[np.ndarray, "r d s"]
) -> Interface:
    joint = (rows[:, None] * table).reshape(-1, rows.shape[1])
    return core.reshape(len(joint), -1).T @ joint
