"""The paper's algorithm and its baseline."""
