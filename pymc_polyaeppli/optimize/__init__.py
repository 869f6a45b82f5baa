"""Newton's method and the search among starts. Nothing here knows of counts."""
