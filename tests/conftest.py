import os

# Set before NumPy loads: test workers already fill the cores, and no test needs a screen.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
