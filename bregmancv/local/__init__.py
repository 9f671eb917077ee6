"""The paper's estimators: one smooth term by local likelihood, with or without constants."""
