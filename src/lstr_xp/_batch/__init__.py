"""A batch: independent problems, called *items*, that share their products and their reads.

A batch differs from one problem in three ways.

- Its vectors are matrices with a row for each item, and its scalars are NumPy vectors.
- All items take their Golub-Kahan steps together. The ordinary items also share one search and one
  verification. Any other item gets the iteration of a single problem.
- An item that fails, or whose b is not finite, gets a status of its own and disturbs no other.

=================  =====================================================================
Module             Topic
=================  =====================================================================
`session`          From the arguments to the result, a group of items at a time
`problem`          A and b, checked, as products on rows
`dispatcher`       Which of three paths each item takes. Start here
`golub_kahan`      The steps that the items take together
`search`           The search of all the ordinary items at once
`verification`     Their x, formed and verified at once
`lockstep`         The driver of the items that have an iteration of their own
`result`           The table of outcomes, and `BatchResult`
=================  =====================================================================
"""
