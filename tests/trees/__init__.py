"""Generated trees of zones with unreliable servers, and the truth about each name in them."""
