"""Files of earlier formats, and what is kept only so that they give the same numbers."""
