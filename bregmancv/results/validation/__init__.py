"""How well a fit predicts rows that it has not seen: new ones, or its own when left out."""
