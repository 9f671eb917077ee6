"""The R-style summary: what it says, and how it is shown."""
