"""Answer queries from zones."""
