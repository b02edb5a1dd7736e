"""Levels and no radius, through Ax."""

from ax import ChoiceParameterConfig, Client, RangeParameterConfig

from botorch_stable.ax import stable_generation_strategy

GAINS = {"A": 1.0, "C": 0.96}


def test_the_answer_holds_on_every_level_after_saving(tmp_path):
    client = Client()
    machine = ChoiceParameterConfig("machine", [*GAINS], "str", is_ordered=False)
    client.configure_experiment([RangeParameterConfig("flow", (60.0, 140.0), "float"), machine])
    client.configure_optimization("-paint")
    client.configure_tracking_metrics(["coat"])
    client.set_generation_strategy(
        stable_generation_strategy(limits={"coat": (40, None)}, levels={"machine": [*GAINS]})
    )
    for name, gain in GAINS.items():
        for flow in (60.0, 75.0, 90.0, 102.0, 107.0, 110.0, 125.0, 140.0):
            trial = client.attach_trial({"flow": flow, "machine": name})
            client.complete_trial(trial, {"paint": flow, "coat": 4 * gain * flow**0.5})
    client.save_to_json_file(path := str(tmp_path / "coater.json"))
    client = Client.load_from_json_file(path)
    assert len(client.get_next_trials(max_trials=1)) == 1
    assert client.get_best_parameterization()[0]["flow"] == 110  # Machine C needs 108.5.
