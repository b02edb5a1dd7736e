from benchmarks import ax_strategy, store


def test_six_bumps_in_kelvin_is_solved_and_reported(tmp_path, capsys):
    planned, path = [("stable", "six_bumps", 0)], tmp_path / "stable.jsonl"
    assert store.run_missing(tmp_path, planned, ax_strategy.run_one) == 0
    run = store.read(path)["six_bumps", 0]
    pick = run["stable_pick"]
    assert run["trials"] == 50 and pick["solved"] and pick["confident"]
    assert abs(pick["parameters"]["temperature"] - 620) < 4

    capsys.readouterr()
    store.run_missing(tmp_path, planned, ax_strategy.run_one)
    assert capsys.readouterr().out == ""

    wrong = {**pick, "stable": False, "solved": False}
    store.append(path, {**run, "seed": 1, "stable_pick": wrong})
    table = ax_strategy.table(tmp_path)
    assert "| 1/2 | 1 | 1 |" in table and "38 of the 40 runs are missing" in table
    assert table.count("not run") == 5
