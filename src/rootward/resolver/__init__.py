"""Find an answer, follow its CNAME chain and have it validated."""
