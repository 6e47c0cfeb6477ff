"""PyTorch tensors, dense and sparse, on any device.

PyTorch differs from the other libraries in four ways:

- Its global modes (autograd, inference mode, autocast and TF32) would change the arithmetic of a
  solve. `autograd.py` turns the first three off, and `backend.py` avoids TF32.
- Gradients must flow through the weighting of A and b. `differentiable.py` has those operations.
- It does not check sparse tensors, and needs much memory to transpose one. `sparse.py` does both.
- Apple's MPS device lacks some complex operations. `mps.py` avoids them.

A matrix in host memory is solved by the NumPy backend, on views of the tensors.
"""
