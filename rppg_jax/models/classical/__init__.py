"""Methods with no weights. All read the same skin colour, and give systole upward."""
