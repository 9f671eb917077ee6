"""How good a fit is: its likelihood, prediction error and diagnostics."""
