"""From the coefficients y to the vector x = Vy. `basis.py` lists the four ways, so begin there."""
