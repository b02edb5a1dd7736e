"""A door in the user's own names: a table out, the same table back, a file and a report."""
