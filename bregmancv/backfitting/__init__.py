"""Local polynomials with several terms, by local scoring on nodes."""
