"""What only a `Surv` response has: survival curves, and time as a column that can be set."""
