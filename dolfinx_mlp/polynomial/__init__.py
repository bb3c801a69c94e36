"""Polynomials on one simplex: the lattice, and the bases of affine powers."""
