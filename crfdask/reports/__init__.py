"""Show an image, its noise and its restoration: in words, and in self-contained web pages."""
