"""From the bytes of a file to a raw table or to labelled arrays, and the times in either."""
