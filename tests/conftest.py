import gc
import os
from importlib.metadata import version

import pytest
from hypothesis import settings

# Through the environment, so that it holds in every thread and subprocess.
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# The tests' own JAX code spends most of its time compiling, and this halves that. Later releases
# may lack the flags, so `scripts/check_newest.py` tests XLA's defaults.
IS_KNOWN_JAX = version("jaxlib").startswith("0.10.")
if IS_KNOWN_JAX:
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "optimised: compile every program as for a user")


def pytest_collection_finish():
    if IS_KNOWN_JAX:
        import jax
        import quick_compiling

        quick_compiling.install()
        # Only a profiler reads the Python stack that lowering attaches to each operation.
        jax.config.update("jax_traceback_in_locations_limit", 0)
    # Tracing makes millions of objects, and the collector would keep walking all that JAX holds.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if IS_KNOWN_JAX:
        import quick_compiling

        quick_compiling.is_wanted = not item.get_closest_marker("optimised")


@pytest.fixture
def float64():
    """For tests of the pure functions, which follow the caller's precision."""
    import jax

    with jax.enable_x64(True):
        yield
