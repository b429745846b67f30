import importlib

import jax
import pytest
import shape_checks
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# These would take `make test` beyond ten minutes, but `.ci/run` has room for them.
IN_CI_ONLY = (
    "test_order_of_the_modes_and_idle_modes_cost_little",
    "test_standard_problem_converges_from_few_solves[cookies]",
    "test_standard_problem_converges_from_few_solves[flow20]",
    "test_standard_problem_converges_from_few_solves[lognormal decay 2]",
    "test_results_agree_and_no_array_moves_unasked",
    "test_unit_cube[2-",
    "test_many_variables_end_within_the_tolerance[",
    "test_accuracy_on_standard_functions[piston",
    "test_optimal_rate_at_the_reentrant_corner[1-",
    "test_optimal_rate_at_the_reentrant_corner[2-",
    "test_lower_degrees_reach_their_tolerances[1-",
    "test_fichera_corner_at_the_optimal_rate",
    "test_the_estimate_follows_the_error[3-0.03-random]",
    "test_the_estimate_follows_the_error[3-0.03-only robin random]",
    "test_the_estimate_follows_the_error[3-0.03-tensor reaction robin random]",
    "test_the_estimates_gradient_agrees_with_differences",
    "test_random_source_of_adaptive_ml_scfem",
    "test_polishing_mends_a_noisy_fit[affine-sampled]",
    "test_hessian_vector_product[affine]",
    "test_every_derivative_agrees_with_central_differences[lognormal-2-exact]",
    "test_workers_compute_in_the_callers_precision",
    "test_one_of_each_family_converges_truly[32]",
    "test_reads_from_the_device_are_few_whatever_the_size",
    "test_accuracy_on_standard_functions[borehole",
    "test_suite_writes_its_results_and_resumes",
    "test_missing_gpu_is_named",
    "test_heat_sink_agrees_with_solves_and_balances_its_heat",
    "test_inversion_agrees_with_importance_sampling",
    "test_thermal_block_agrees_with_solves",
    "test_groundwater_agrees_with_monte_carlo",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name.startswith(IN_CI_ONLY) and not item.get_closest_marker("slow"):
            item.add_marker("slow")
            item.add_marker("ci")


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=("cpu", "gpu", "stand-in"),
        default="cpu",
        help="where JAX computes; a second CPU device can stand in for a GPU",
    )


def pytest_configure(config):
    device = config.getoption("--device")
    jax.config.update("jax_enable_x64", True)
    try:
        jax.config.update("jax_platforms", "cuda,cpu" if device == "gpu" else "cpu")
        if device == "stand-in":
            jax.config.update("jax_num_cpu_devices", 2)
            jax.config.update("jax_default_device", jax.devices()[1])
        else:
            jax.devices(device)
    except (RuntimeError, AssertionError) as error:
        raise pytest.UsageError(f"--device {device}: JAX finds no such device. {error}") from error
    if device != "cpu":  # There each new shape compiles.
        settings.register_profile("few", settings.get_profile("seeded"), max_examples=4)
        settings.load_profile("few")
    importlib.import_module("adaptive")
    shape_checks.install()
    # Workers and repeated runs share compiled kernels.
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("kernels")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def compilations():
    """The names of the kernels compiled, or read from the disk cache, during the test."""
    names = []

    def record(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(record)
    yield names
    jax.monitoring.unregister_event_duration_listener(record)
