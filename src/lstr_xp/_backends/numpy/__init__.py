"""The backend for arrays in host memory: NumPy arrays and SciPy sparse matrices.

`backend.py` chooses the kernels and the map by the size of the problem. `vectors.py` has those that
need only NumPy and SciPy, and `tuned/` has the compiled ones for large problems. `pool.py` has the
threads.
"""
