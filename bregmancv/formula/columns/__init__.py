"""Making columns: the expressions of the text are run on the rows of a table."""
