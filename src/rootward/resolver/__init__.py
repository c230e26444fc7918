"""Find an answer, follow its aliases and have it judged."""
