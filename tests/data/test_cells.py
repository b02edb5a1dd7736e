"""Every spelling of a blank is a blank, and nothing else is cast in silence."""

import datetime
import decimal
import math

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_stable import StabilitySpec, StableOptimizer, assess, fit_model

SPEC, X = StabilitySpec(1, 0.1), [[0.0], [0.5], [1.0]]
pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore:The evaluation at")]


@pytest.mark.parametrize(
    "Y",
    [
        np.ma.masked_equal([1, -999, 2], -999),
        [np.ma.masked_equal([value], -999) for value in (1, -999, 2)],
        *(
            [1, blank, 2]
            for blank in (np.ma.masked, None, pd.NA, pd.NaT, np.datetime64("NaT"), " ")
        ),
        pd.Series([1, None, 2], dtype="Int64"),
        pd.Series([decimal.Decimal(1), pd.NaT, "2"]),
    ],
    ids=repr,
)
def test_a_blank_is_no_result(Y):
    optimizer = StableOptimizer([[0], [1]], SPEC)
    optimizer.tell(X, Y, on_failure="continue")
    assert (optimizer.Y.tolist(), optimizer.X_failed.tolist()) == ([[1], [2]], [[0.5]])


@pytest.mark.parametrize("blank", [np.ma.masked, pd.NaT, np.timedelta64("NaT"), pd.NA], ids=repr)
def test_a_blank_from_f_is_a_failure(blank):
    optimizer = StableOptimizer([[0], [1]], SPEC)
    with pytest.raises(ValueError, match="recorded as a failure"):
        optimizer.run(lambda X: blank, 3, progress=False)
    assert (len(optimizer.X), len(optimizer.X_failed)) == (0, 1)


def test_nullable_columns_keep_their_numbers():
    optimizer = StableOptimizer([[0], [1]], SPEC)
    Y = pd.DataFrame({"a": [1, 2, 3], "b": [0.5, None, 1.5]}).convert_dtypes()
    optimizer.tell(pd.DataFrame(X).convert_dtypes(), Y)
    expected = torch.tensor([[1, 0.5], [2, math.nan], [3, 1.5]], dtype=torch.float64)
    torch.testing.assert_close(optimizer.Y, expected, equal_nan=True)


@pytest.mark.parametrize(
    "column",
    [
        pd.to_timedelta([100, 200, 300], unit="s"),
        pd.date_range("2024-01-01", periods=3),
        [datetime.timedelta(seconds=1)] * 3,
    ],
    ids=["durations", "dates", "objects"],
)
def test_a_time_is_refused_with_the_way_to_convert_it(column):
    table = pd.DataFrame({"life": column})
    for Y in (table, table.assign(y=1.0), table["life"], table.to_numpy()):
        with pytest.raises(ValueError, match="total_seconds"):
            fit_model(X, Y, SPEC)
    with pytest.raises(ValueError, match=r"row 0, column 'life'.*total_seconds"):
        fit_model(table, [1, 2, 3], SPEC)


@pytest.mark.parametrize(
    ("cell", "named"),
    [
        ("hot", "'hot' in row 12, column 'heat'"),
        ("0,5", "'0,5' in row 12, column 'heat'.*decimal"),
        (None, "a blank in row 12, column 'heat'"),
        ("", "a blank in row 12, column 'heat'"),
        (math.inf, "inf in row 12, column 'heat'"),
        (1j, r"1j\)? in row 12, column 'heat'"),
    ],
)
def test_a_faulty_setting_is_named(cell, named):
    good = pd.DataFrame({"time": [0, 1, 0.5], "heat": [0, 0.3, 1]}, index=[11, 12, 13])
    table, Y = good.astype(object), [7.25, 8.25, 9.25]
    table.loc[12, "heat"] = cell
    optimizer, model = StableOptimizer([[0, 0], [1, 1]], SPEC), fit_model(good, Y, SPEC)
    for use in (
        optimizer.tell,
        lambda X, Y: fit_model(X, Y, SPEC),
        lambda X, _: assess(model, SPEC, X),
    ):
        with pytest.raises(ValueError, match=named) as caught:
            use(table, Y)
        assert "8.25" not in str(caught.value)


def test_a_faulty_outcome_in_a_list_is_named():
    with pytest.raises(ValueError, match=r"'n/a' in row 1, column 0.*Nothing was recorded"):
        StableOptimizer([[0], [1]], SPEC).tell(X, [[1], ["n/a"], [2]])
