"""Rows onto nodes, and the sums over rows that add over chunks."""
