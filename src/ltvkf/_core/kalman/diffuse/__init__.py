"""Diffuse starts, by de Jong's (1991) augmented filter, as a layer above the ordinary kernels.

The state is x̄ + X δ, where δ holds the q numbers that have no prior. The ordinary filter runs as
if δ were 0, and the columns of X move as q more means would with zero data. Each measurement then
gives rows of a least-squares problem for δ. Its rank is read from all the rows so far whenever a
result is reported, so no single measurement has to be judged by itself.

Arrays start with an axis of series and, where they run over steps, one of time.
"""
