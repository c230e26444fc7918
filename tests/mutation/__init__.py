"""Break the source on purpose, to see that the tests notice."""
