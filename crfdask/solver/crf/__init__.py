"""The paper's conditional random field. Start at `loop`."""
