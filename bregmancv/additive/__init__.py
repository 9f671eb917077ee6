"""Every other model, by local scoring on nodes: GLMs, several terms, surfaces, random effects."""
