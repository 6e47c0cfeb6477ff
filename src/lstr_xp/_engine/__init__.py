"""From the caller's arguments to results: a problem, and the session that solves it.

A plain solve uses only the first three modules. Start at `session.py`.

=================  =====================================================================
Module             Topic
=================  =====================================================================
`options`          The keyword options, their checks and their defaults
`problem`          A and b, checked and turned into products on flat vectors
`session`          A problem with its settings, and the iteration that serves its goals
`region`           The change of variable for `scale` and `center`
`reduction`        The small factor of a tall or wide dense A
`factor_switch`    When the iteration leaves A for that factor, and when it returns
`verification`     Whether an x that was found on the factor holds for A
`progress`         The progress bar
=================  =====================================================================
"""
