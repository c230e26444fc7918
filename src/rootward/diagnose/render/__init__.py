"""Draw a diagnosis for a terminal, as a picture or as a page."""
