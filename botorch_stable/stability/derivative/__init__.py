"""The paper's score, on derivatives."""
