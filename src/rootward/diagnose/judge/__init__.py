"""Find what is wrong in the collected responses, with no I/O."""
