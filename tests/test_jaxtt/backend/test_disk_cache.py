import processes

SCRIPT = """
import jax, numpy as np
from jaxtt.backend import kernel
jax.monitoring.register_event_listener(lambda event, **_: print(event))
assert kernel(lambda x: x @ x)(np.ones(3)) == 3
"""


def test_entry_that_was_cut_short_heals(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    processes.run(SCRIPT, environment=cache)
    entries = list(tmp_path.glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    output, warnings = processes.run(SCRIPT, environment=cache)
    assert entries and "cache_hits" not in output and "cache" not in warnings
    output, warnings = processes.run(SCRIPT, environment=cache)
    assert "cache_hits" in output and "cache_misses" not in output and "cache" not in warnings
