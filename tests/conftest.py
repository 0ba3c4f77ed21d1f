import gc
import os
from pathlib import Path

import jaxlib

# Most of the tests' time is compilation, and this halves it. XLA aborts on flags that it does not know.
# With XLA_FLAGS set, even to nothing, the tests compile as users' code does.
flags = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
if jaxlib.__version__.startswith("0.9."):
    flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(flags))

import jax  # noqa: E402
import matplotlib  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

jax.config.update("jax_enable_x64", True)
if folder := os.environ.get("TEST_CACHE"):
    # Tests repeat some of each other's programs, so all workers and their subprocesses share one cache.
    # An entry that another is still writing cannot be decompressed, and JAX then compiles it afresh.
    os.environ.update(JAX_COMPILATION_CACHE_DIR=folder, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
# Tracing makes millions of objects that stay alive, and by default the collector searches them over and over.
gc.set_threshold(50_000, 20, 100)

# These files count compilations, or leave 64-bit mode, across which JAX remembers the type of a constant.
ISOLATED = {"test_bases", "test_files", "test_grid_transformations", "test_waiting"}
# Each compiled program holds memory maps, of which Linux allows a process 65,530. This many come with 3 GB.
MOST_MAPS = 15_000


def holds_too_much():
    """Where the maps cannot be counted, nothing is kept from one test file to the next."""
    maps = Path("/proc/self/maps")
    return not maps.exists() or maps.read_bytes().count(b"\n") > MOST_MAPS


def forget_compiled_code():
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True, scope="module")
def share_compiled_code(request):
    """Test files reuse the programs that earlier ones traced and compiled, as far as that is safe."""
    is_isolated = request.path.stem in ISOLATED
    if is_isolated or holds_too_much():
        forget_compiled_code()
    yield
    if is_isolated:
        forget_compiled_code()
