"""Every problem that a loop is run on, by name."""

from benchmarks.problems import design, fronts, limits, mixed, production, rough, simulators, smooth

PROBLEMS = {
    **smooth.PROBLEMS,
    "six_bumps_kelvin": smooth.SIX_BUMPS_KELVIN,
    **rough.PROBLEMS,
    "catalysis": mixed.CATALYSIS,
    **limits.PROBLEMS,
    **production.PROBLEMS,
    **fronts.PROBLEMS,
    **simulators.PROBLEMS,
    **design.PROBLEMS,
}
