"""Arithmetic that bounds its own rounding, so that what it concludes is a proof.

enclosure     matrices with a bound on each entry's error, which may depend on parameters
gramians      the same for the one recursion of a Gramian, fused for long records
definite      Gershgorin's bound, and the proof that a matrix is positive definite
extremes      the extreme eigenvalues over a stack
hidden_modes  modes that are confirmed to be unobservable
"""
