import dataclasses

import joblib
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from mne_peb import read_estimator
from tests.helpers import assert_close
from tests.inputs.cases import (
    ALL,
    UNDETERMINED,
    each,
)

pytestmark = UNDETERMINED


@each(ALL)
def test_survives_cloning_pickling_and_saving(case, tmp_path):
    estimator = case.make()
    for call in (
        lambda: case.output(estimator),
        lambda: estimator.save(tmp_path / "no.h5"),
    ):
        with pytest.raises(NotFittedError):
            call()
    inputs = (
        case.raw.get_data(),
        case.raw.info,
        dict(case.cov),
        case.forward["sol"],
        list(case.head.src),
    )
    before = joblib.hash(inputs)
    expected = case.output(estimator.fit(case.raw))
    assert joblib.hash((case.raw.get_data(), *inputs[1:])) == before
    assert (
        repr(estimator).startswith(f"<{type(estimator).__name__} | ")
        and len(repr(estimator)) < 150
    )
    assert set(vars(estimator)) == {*estimator.get_params(deep=False), "record_"}
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimator.record_.converged = False
    view = estimator._repr_mimebundle_()["text/html"]
    assert view.startswith("<table") and 3 < view.count("<tr>") < 10
    estimator.save(tmp_path / "fit.h5")
    joblib.dump(estimator, tmp_path / "fit.joblib")
    again = clone(estimator).set_params(verbose=False).fit(case.raw)
    for twin in (
        read_estimator(tmp_path / "fit.h5"),
        joblib.load(tmp_path / "fit.joblib"),
        again,
    ):
        assert_close(case.output(twin), expected, 1e-9)
