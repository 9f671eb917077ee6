"""Recipes: what a fit keeps to make the same columns from new data, and its saved form."""
