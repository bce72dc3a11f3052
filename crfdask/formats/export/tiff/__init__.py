"""The three kinds of TIFF, `plain`, `ome` and `cog`, and what they share."""
