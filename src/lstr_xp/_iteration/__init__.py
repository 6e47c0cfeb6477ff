"""The one LSTR iteration, which every front end drives. Start at `lstr.py`.

==================  ====================================================================
Module              Topic
==================  ====================================================================
`lstr`              The loop: search, form x, verify it, and go back if need be
`krylov`            The Krylov space that all the goals of one problem share
`candidate`         From the coefficients y to a feasible vector x
`verification`      The true status of x, from its measured residual and gradient
`diagnostics`       What is learnt of A and of its products, beside the iteration
`messages`          The sentences that a result adds to its status
`outcome`           What the iteration reports
==================  ====================================================================
"""
