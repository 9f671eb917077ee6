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
