"""The tests that a spec puts to an output's values: one class for each."""
