"""The projected problem min ‖By − e₁‖ subject to ‖y‖ ≤ Δ, in scalars on the host.

All of this package works in the *subproblem's units*, in which ‖b‖ = ‖Aᴴb‖ = 1.

=====================  ==================================================================
Module                 Topic
=====================  ==================================================================
`bidiagonal`           B, and damped LSQR at a fixed multiplier λ
`goal`                 What fixes λ: a radius, a noise norm, or λ itself
`secular`              Newton's method for λ, and when it is run
`errors`               Bounds and estimates of the error in x, and the promised gradient
`rounding_floor`       What rounding does to the undamped iteration
`stopping`             The stopping rule: its states, its inequalities and its verdicts
`early_stop`           The Steihaug-Toint point, and a fraction of the best decrease
`search`               One goal's way through the columns of B, which uses all of these
=====================  ==================================================================
"""
