import mne
import numpy as np
import pytest

from tests.inputs.cases import (
    FORWARDS,
    UNDETERMINED,
    each,
)

pytestmark = UNDETERMINED


@each(FORWARDS)
def test_kinds_of_source_space(case, volume_forward, template):
    grid = mne.setup_volume_source_space(pos=20.0, sphere=(0, -0.02, 0, 0.03))
    grid[0].update(type="vol", subject_his_id="fsaverage5")
    left = mne.forward.restrict_forward_to_label(
        case.forward, mne.Label(np.arange(90), hemi="lh")
    )
    forwards = {
        mne.VolSourceEstimate: [
            volume_forward,
            case.head.make_forward(case.head.off_mesh(50)),
        ],
        mne.MixedSourceEstimate: [case.head.make_forward(case.head.src + grid)],
        mne.SourceEstimate: [left],
    }
    case.raw.crop(0, 3)
    for cls, own in forwards.items():
        for case.forward in own:
            stc = case.make().fit(case.raw).apply(case.raw)
            assert type(stc) is cls and np.isfinite(stc.data).all() and stc.data.any()
            assert all(
                map(
                    np.array_equal,
                    stc.vertices,
                    [s["vertno"] for s in case.forward["src"]],
                )
            )


@each(FORWARDS)
def test_any_orientation_of_the_forward(case, unchanged):
    expected, plain = unchanged(case.name), case.forward
    for options in dict(surf_ori=True), dict(force_fixed=True):
        case.forward = mne.convert_forward_solution(plain, **options)
        case.agrees_with(expected)


@pytest.mark.parametrize("orientation", ["fixed", "auto"])
@each(FORWARDS)
def test_silent_sources_in_a_sphere(case, orientation):
    centre = mne.transforms.apply_trans(case.head.trans, case.head.bem["r0"])
    outward = np.random.default_rng(0).normal(0, 0.02, (30, 3))
    outward[0] = 0
    normals = np.vstack([[0, 0, 1], outward[1:10], outward[10:, ::-1]])
    points = dict(
        rr=centre + outward, nn=normals / np.linalg.norm(normals, axis=1, keepdims=True)
    )
    case.forward = case.head.make_forward(mne.setup_volume_source_space(pos=points))
    case.raw.pick("meg")
    estimate = np.abs(case.run(orientation=orientation))
    assert np.isfinite(estimate).all() and estimate[0].max() < estimate.max()
