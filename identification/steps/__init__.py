"""The incremental method's four steps, in order."""
