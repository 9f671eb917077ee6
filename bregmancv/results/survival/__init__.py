"""What only Cox's model has: a baseline hazard, and time as a column that can be set."""
