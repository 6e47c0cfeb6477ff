"""CuPy arrays and `cupyx.scipy.sparse` matrices.

A step on a GPU is limited by its number of kernel launches, and CuPy launches a kernel for every
array operation. So each vector update is fused with its squared norm in a CUDA kernel of our own.
The products with A are left to cuBLAS and cuSPARSE.

`backend.py` accepts A and forms its products. `kernels.py` launches the kernels of `kernels.cu`.
"""
