"""Local polynomials with several terms, by local scoring on nodes (Hastie and Tibshirani).

The notation of this folder: ``B`` places the rows on every term's nodes, with the constant columns
beside them. ``W`` and ``z`` are the working weights and response. One pass over the rows gives the
Gram matrix ``G = B'WB`` and the summed scores ``b = B'Wz``, and nothing else meets the rows.
"""
