"""How often a confident verdict is false, on seeded tables, with no optimisation loop."""
