"""The kinds of smooth term. `kind.Kind` says what one is, and `registry` finds one by its name."""
