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
