"""PyTorch tensors, with their gradients."""
