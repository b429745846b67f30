"""What can be checked of a GPU run on any machine."""

import os
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from devices import workload
from problems import FIELDS, paper_problem, random_surrogate

import adaptive
import jaxtt
import jaxtt.solvers  # Its kernels must be loaded before they are recorded.
from adaptive.discrete.riesz import sparse_product
from jaxtt.backend import is_traced
from jaxtt.backend.kernels import KERNELS

CALLBACK = re.compile(r"custom_call @\w*callback")


def test_every_kernel_lowers_for_cuda_without_a_callback(monkeypatch):
    calls = {}

    def record(kernel, *arguments, **options):
        if not is_traced(arguments):
            calls.setdefault(kernel.__name__, (arguments, options))
        return kernel(*arguments, **options)

    for module in list(sys.modules.values()):
        for name in set(getattr(module, "__dict__", ())) & set(KERNELS):
            if getattr(vars(module)[name], "__module__", None) == KERNELS[name].__module__:
                monkeypatch.setattr(module, name, partial(record, vars(module)[name]))
    for settings in (
        adaptive.Settings(estimator="sampled", method="regression", max_steps=2),
        adaptive.Settings.paper(max_steps=1, field_tol=1e-2),
    ):
        adaptive.solve(paper_problem("lognormal", count=2), settings=settings)
    y = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    adaptive.solve(paper_problem("affine", count=2), rtol=0.3).model(y)
    monkeypatch.setattr("jaxtt.polynomials.evaluation._WORTH_COMPILING", 0)
    f = jaxtt.fit(y, y[:, 0], jaxtt.Legendre(), degree=1).function
    np.testing.assert_allclose(f(y), y[:, 0], atol=1e-10)
    jaxtt.fit(y, np.exp(y.prod(axis=1)), jaxtt.Legendre(), degree=2)
    workload.fits()
    workload.solvers()
    entries = sp.random_array((5, 4), density=0.5, format="csr", rng=0)
    with monkeypatch.context() as forced:
        forced.setattr(
            "jaxtt.backend.placement._on_accelerator", lambda a: isinstance(a, jax.Array)
        )
        sparse_product(entries, jax.numpy.ones((4, 2)))
    assert set(calls) == set(KERNELS)
    for name, (arguments, options) in calls.items():
        exported = jax.export.export(KERNELS[name], platforms=["cuda"])(*arguments, **options)
        assert exported.platforms == ("cuda",) and not CALLBACK.search(exported.mlir_module())


def test_train_algebra_lowers_for_cuda():
    def everything(t, y):
        f = jaxtt.FunctionalTT(jaxtt.round_product(t, t, max_rank=2), jaxtt.Legendre())
        rounded = jaxtt.round_sum([t, t], max_rank=2).round(max_rank=1)
        return (
            f(y).sum() + f.sobol().total[0] + rounded.dot(t) + t.gather(y.astype(int))[0] + t.norm()
        )

    function = jax.jit(jax.value_and_grad(everything))
    exported = jax.export.export(function, platforms=["cuda"])(
        jaxtt.TT.random([3] * 3, 2), np.ones((5, 3))
    )
    assert not CALLBACK.search(exported.mlir_module())


@pytest.mark.parametrize("field", FIELDS)
def test_the_sparse_solve_is_the_estimators_only_callback(field, monkeypatch):
    problem = paper_problem(field, count=3)
    u = random_surrogate(problem, 1, field_tol=1e-2)
    estimator = adaptive.Estimator(problem, u.space)
    assert len(CALLBACK.findall(jax.jit(estimator).lower(u).as_text())) == 1
    monkeypatch.setattr(jax, "pure_callback", lambda solve, like, loads, **options: loads)
    # Another problem, since the first one keeps its kernel with the callback in it.
    problem = paper_problem(field, count=3)
    u = random_surrogate(problem, 1, field_tol=1e-2)
    without = jax.jit(jax.grad(lambda u: adaptive.Estimator(problem, u.space)(u).total))
    total = jax.jit(lambda cores: without(type(u)(cores, u.space)).cores)
    assert not CALLBACK.search(jax.export.export(total, platforms=["cuda"])(u.cores).mlir_module())


@pytest.mark.parametrize("field", FIELDS)
def test_reads_from_the_device_are_few_whatever_the_size(field, monkeypatch):
    """Every JAX array is taken for one on a GPU. Arrays that are fetched together count once."""
    reads, depth = [0], [0]

    def counted(fetch, tree, *arguments, **options):
        reads[-1] += not depth[0] and any(isinstance(a, jax.Array) for a in jax.tree.leaves(tree))
        depth[0] += 1
        try:
            return fetch(tree, *arguments, **options)
        finally:
            depth[0] -= 1

    monkeypatch.setattr(
        "jaxtt.backend.placement._on_accelerator", lambda leaf: isinstance(leaf, jax.Array)
    )
    for module, name in ((jax, "device_get"), (np, "asarray"), (np, "array")):
        monkeypatch.setattr(module, name, partial(counted, getattr(module, name)))
    settings = adaptive.Settings(sweeps=1, max_steps=6, estimator="exact", projection=False)
    result = adaptive.solve(
        paper_problem(field, count=12),
        tol=1e-4,
        settings=settings,
        callback=lambda _: reads.append(0),
    )
    assert np.count_nonzero(result.surrogate.degrees) > 8 and result.history[-1].triangles > 150
    assert 5 <= max(reads[1:-1]) <= 17 + 3 * 5, reads  # three in each of five rounds of growth


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to pin a process")
def test_callbacks_do_not_hang_on_one_core():
    script = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import adaptive, jax, numpy as np
square = jax.jit(lambda x: jax.pure_callback(np.square, x, x @ x).mean())
assert square(np.ones((600, 600))) == 600**2
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
