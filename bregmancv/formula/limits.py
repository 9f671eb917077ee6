"""Sizes past which a model is refused before any memory is taken."""

MAX_VARYING = 100
MAX_CONSTANT = 1000
MAX_LENGTH = 10_000
MAX_NESTING = 30
# Python's compiler recurses once for each operation in a chain such as a + b + c.
MAX_CHAIN = 100
# formulaic forms all n^k products of (n terms)^k before it discards the repeats.
MAX_PRODUCTS = 50_000
# The columns of one random term. Correlated, these already have 5,050 parameters.
MAX_RANDOM = 100
# The coefficients of all linear predictors, on their first nodes. A matrix of them takes 1.8 GB.
MAX_COEFFICIENTS = 15_000
# The random effects that cross those of the factor with most levels, and so need a dense matrix.
MAX_CROSSED = 25_000
