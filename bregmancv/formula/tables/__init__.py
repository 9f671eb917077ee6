"""Reading tables: a column of any library and dtype becomes one plain array."""
