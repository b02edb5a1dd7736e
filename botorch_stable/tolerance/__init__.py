"""What is asked: the spec, its resolved form, its region and its drift."""
