"""Rewrites the caller's A, b and options into the arguments of the engine, and the results back.

The engine takes a matrix or an operator on single arrays, and knows nothing of weights.
`rewrite_inputs`, in `rewrite.py`, applies those of the following rewritings that a call needs, in
this order:

1. `foreign.py`: an operator of another package becomes an `Operator`, and its b becomes arrays.
2. `stacks.py`: a tuple or list of NumPy arrays of one shape becomes one stacked array.
3. `trees.py`: any other nest of tuples, lists and dicts of arrays becomes one vector.
4. `derived.py`: an `Operator` without `rmatvec` gets its adjoint by automatic differentiation.
5. `trees.py` and `stacks.py`: `scale`, `center` and `bounds` are flattened or stacked as x is.
6. `weights.py`: A and b become diag(w) A and w ⊙ b.
7. `regularizer.py`: the regulariser L becomes a matrix, or an operator on the flattened x.

The caller gives no x, so rewritings 2 and 3 reach x only with the first result of `rmatvec`. A
matrix without weights or a regulariser needs no rewriting. docs/inputs.md, docs/operators.md and
docs/problems.md state the rules for users.
"""

from .rewrite import EngineInputs, rewrite_inputs

__all__ = ["EngineInputs", "rewrite_inputs"]
