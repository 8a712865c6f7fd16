import atexit
import gc
import os
import shutil
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

# The tests spend their time compiling, not running, and XLA's older emitters take half as long.
# An unknown flag is fatal, so later versions go without. Child processes inherit all this.
if jax.__version_info__ < (0, 11) and "fusion_emitters" not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = os.getenv("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
os.environ |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "MPLBACKEND": "agg"}
# All the processes of a test run share new caches, and leave the user's own alone.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["SWA_JAX_CACHE"] = tempfile.mkdtemp(prefix="swa-jax-tests-")
    atexit.register(shutil.rmtree, os.environ["SWA_JAX_CACHE"], ignore_errors=True)
jax.config.update("jax_compilation_cache_dir", os.environ["SWA_JAX_CACHE"] + "/fused")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 3)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)  # Tracing makes objects by the million.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=15,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (mark := item.get_closest_marker("slow_if")) and mark.args[0](**item.callspec.params):
            item.add_marker("slow")
        # For several objectives, SteepestDescent adds little to Classic but a long compilation.
        if item.name.endswith("two-SteepestDescent]"):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def _on_a_cpu_if_marked(request):
    """The setting is global, so that it holds in the threads that a test starts."""
    before = jax.config.jax_default_device
    if request.node.get_closest_marker("cpu"):
        jax.config.update("jax_default_device", jax.devices("cpu")[0])
    yield
    jax.config.update("jax_default_device", before)


@pytest.fixture
def key():
    return jax.random.key(0)
