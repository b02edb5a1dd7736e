"""Simulators that others wrote: machine parts, an aerofoil, a burner and a fermenter."""
