"""The bases of the second layer: powers of affine forms."""
