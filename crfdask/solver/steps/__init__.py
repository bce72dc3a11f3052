"""What an operation must provide, and what operations share."""
