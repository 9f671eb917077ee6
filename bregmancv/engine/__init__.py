"""Local likelihood on plain arrays. It knows the families, and nothing of pandas."""
