"""Reading text: a formula becomes terms and expressions. No data is needed."""
