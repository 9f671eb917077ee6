"""Cox's model, as one more likelihood of the penalised engine.

`risk_sets` says who is at risk when, `design` lays the rows on the nodes, and `likelihood` sums
the partial likelihood over both. `fit` is its maximum. `influence`, `hypotheses`, `baseline` and
`curves` derive from that the left-out error, the tests and the survival curves.
"""
