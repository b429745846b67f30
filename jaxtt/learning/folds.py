"""Fits of all samples but a fold, and the error on those that were held out."""

import math

import numpy as np

from ..backend import pad_to
from ..trains import add, round_cores
from .held_out import EXACT, Samples, error_factor
from .outputs import GroupFit
from .posterior import learned_posterior
from .refinement import constant_start, refined

_MAX_FOLDS = 8
# So many held-out samples give the error well enough. Fewer do once the folds have taken this much
# work, in iterations of ALS times variables times samples.
_HELD_OUT, _LEAST_HELD_OUT, _WORK = 500, 70, 1e6
_SPARSE_ITERATIONS = 15  # what a sparse fit costs
_WORTHWHILE = 0.6  # ALS is used if it leaves less of the squared error
_LEAST_FOR_ALS = 50  # with fewer samples, some iterate would meet the held-out ones by luck
_MOST_DOUBT = 2.25


def cross_validated(
    samples: Samples, tol: float, max_rank: int, rng: np.random.Generator
) -> GroupFit:
    """The mean of the fits of as many folds as a sound error estimate takes."""
    folds = min(_MAX_FOLDS, samples.fitted)
    labels = rng.permutation(samples.fitted) % folds
    size = float(np.linalg.norm(samples.values)) / math.sqrt(samples.fitted)
    trains, misses = [], np.zeros((0, len(samples.values)))
    expected, seen, refined_folds, iterations = 0.0, 0.0, 0, 0
    for fold in range(folds):
        split = samples.split(labels == fold)
        cores, variance = _sparse_fit(split, max_rank)
        square = split.held_out_square(split.predict(cores))
        expected, seen = expected + variance, seen + square
        if refined_folds >= fold / 2 and samples.fitted >= _LEAST_FOR_ALS:
            # A function may have low rank, and yet no sparse expansion.
            starts = [cores, constant_start(split)] if len(split.values) == 1 else [cores]
            run, spent = refined(starts, split, max(tol**2, EXACT) * size**2, max_rank)
            iterations += spent
            if run.square < _WORTHWHILE * square:
                cores, refined_folds = run.cores, refined_folds + 1
        trains.append([np.eye(len(cores[0]))[None], *cores])
        misses = np.vstack([misses, split.held_out_misses(split.predict(cores))])
        work = (iterations + _SPARSE_ITERATIONS * len(trains)) * samples.y.size
        is_exact = len(misses) >= _MAX_FOLDS and (misses**2).sum(axis=1).max() <= EXACT * size**2
        if is_exact or len(misses) >= (_HELD_OUT if work < _WORK else _LEAST_HELD_OUT):
            break
    # The posterior knows of corners that the held-out samples have missed.
    doubt = min(max(math.sqrt(expected / (seen or 1.0)), 1), _MOST_DOUBT)
    found = math.sqrt(doubt) * error_factor(misses, samples.fitted, refined_folds / len(trains))
    precision = max(min(float(np.linalg.norm(found)), 1) / (10 * size), 1e-15)
    head, first, *others = round_cores(add(trains), precision, max_rank)
    return GroupFit([np.tensordot(head[0] / len(trains), first, axes=1), *others], found)


def _sparse_fit(samples: Samples, max_rank: int) -> tuple[list[np.ndarray], float]:
    """Also the squared error that its posterior expects."""
    roots, sizes = samples.roots[: samples.fitted], [len(table) for table in samples.polynomials]
    values = (samples.values[:, : samples.fitted] / roots).T
    posterior = learned_posterior(
        None, samples.bases, samples.y[: samples.fitted], roots**2, values, np.subtract(sizes, 1)
    )
    cores = posterior.cores(float(np.linalg.norm(posterior.left_out)) / math.sqrt(len(values)))
    if max(map(len, cores[1:]), default=1) > max_rank:
        cores = round_cores(cores, None, max_rank)
    cores = [pad_to(core, (len(core), size)) for core, size in zip(cores, sizes, strict=True)]
    return cores, posterior.doubts.sum() + posterior.prior.noise
