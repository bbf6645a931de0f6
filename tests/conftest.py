import os

# Set before NumPy loads: test workers already fill the cores, and no test needs a screen.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

# Simulations, R, other processes, and the long tables of dense comparisons.
SLOW = (
    *("r/", "test_install", "test_workers", "test_vignettes", "test_docs", "test_generated"),
    *("test_dense_", "test_profile", "test_coverage", "test_paired_", "test_invariance"),
    *("test_memory", "test_bootstrap", "test_uncertainty", "test_oracles", "test_interface"),
    *("test_envelope", "test_report", "test_cli", "test_fast_paths", "test_glm"),
    *("test_arguments", "test_boundaries", "test_shrinkage", "test_local_influence", "test_plots"),
    *("test_weights", "test_compare_", "test_for_papers", "generalized/", "test_untidy"),
    *("test_calibrat", "test_searches", "test_misreadings", "test_families"),
)


def pytest_collection_modifyitems(items):
    for item in items:
        if any(f"/{part}" in item.nodeid.partition("::")[0] for part in SLOW):
            item.add_marker("slow")
