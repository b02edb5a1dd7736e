"""What was measured: labels, conversion to tensors, and the record of results."""
