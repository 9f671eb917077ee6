"""Joint tests: of each term of one fit, and of nested fits."""
