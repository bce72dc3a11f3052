"""Focus that changes smoothly across the field."""
