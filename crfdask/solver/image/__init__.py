"""An image as the solver sees it: tiles, where they lie, and reads of the whole."""
