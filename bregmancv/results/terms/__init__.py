"""What a fit says of each term: curves, surfaces, constants and random effects."""
