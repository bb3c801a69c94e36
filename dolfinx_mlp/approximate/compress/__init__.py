"""A small perceptron with a proved error: one polynomial on each box of a k-d tree.

`docs/mathematics.md` has the construction and the proof.
"""
