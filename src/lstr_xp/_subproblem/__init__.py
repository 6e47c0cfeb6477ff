"""The small bidiagonal problem, in host scalars and in units where ‖b‖ = ‖Aᴴb‖ = 1."""
