import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import mde_jax as mde

STORED = Path(__file__).parents[1] / "stored" / "campaign-v1"


def test_the_stored_version_1_opens_and_resumes(tmp_path):
    root = shutil.copytree(STORED, tmp_path / "copy")
    campaign = mde.Campaign(None, root / "campaign")
    with pytest.warns(UserWarning):
        np.testing.assert_array_equal(campaign.runs().outputs, [[2, 4, 6]])
    [failure] = campaign.failures()
    assert (failure.run, failure.log) == ("bad", "negative gain\n")
    assert campaign.pending() == ["later"]
    with pytest.warns(UserWarning):
        runs = mde.Campaign(root / "job.toml", root / "campaign", progress=False).run()
    assert (runs.run_names, runs.output_names) == (("good", "later"), ("level",))
    np.testing.assert_array_equal(runs.outputs, [[2, 4, 6], [5, 10, 15]])


def test_newer_damaged_and_foreign_folders_are_refused(tmp_path):
    folder = shutil.copytree(STORED / "campaign", tmp_path / "copy")
    series, manifest = folder / "runs" / "00001" / "series.npz", folder / "campaign.json"
    np.savez(series, times=np.array([{}]), values=np.zeros(1), labels=np.array([{}]))
    with pytest.raises(ValueError, match=r"series\.npz is damaged"):
        mde.Campaign(None, folder).runs()
    manifest.write_text(
        json.dumps(json.loads(manifest.read_text()) | {"version": 4, "times": "new"})
    )
    with pytest.raises(ValueError, match=r"version 4.*Upgrade"):
        mde.Campaign(None, folder)
    manifest.write_text(manifest.read_text()[:40])
    with pytest.raises(ValueError, match="damaged"):
        mde.Campaign(None, folder)
    manifest.unlink()
    with pytest.raises(ValueError, match="new folder"):
        mde.Campaign(STORED / "job.toml", folder)


def reopened(name, tmp_path):
    root = shutil.copytree(STORED.parent / name, tmp_path / "copy")
    return root, mde.Campaign(root / "job.toml", root / "campaign", progress=False)


def test_a_swmm_campaign_of_version_1_resumes_and_gains_its_date_and_rain(tmp_path):
    pytest.importorskip("swmm.toolkit")
    root, campaign = reopened("campaign-v1-swmm", tmp_path)
    assert campaign.counts() == (1, 0, 1)
    before = mde.Campaign(None, root / "campaign").runs()
    campaign.run()
    runs = mde.Campaign(None, root / "campaign").runs()
    np.testing.assert_array_equal(runs.outputs[0], before.outputs[0])
    assert runs.outputs[1].sum() == pytest.approx(2 * runs.outputs[0].sum(), rel=0.06)
    assert (runs.time_origin, runs.start) == ("2022-05-04T06:00:00", 0)
    np.testing.assert_allclose(runs.forcing[:, 0], [12, 12, 6, 0, 0, 0], rtol=1e-6)


def test_a_function_of_version_1_keeps_its_own_seed_for_the_runs_entered_then(tmp_path):
    _, campaign = reopened("campaign-v1-function", tmp_path)
    campaign.add({"gain": [4.0]})
    outputs = campaign.run().outputs
    np.testing.assert_array_equal(outputs[:2], [[1, 3], [2, 3]])
    assert outputs[2, 1] > 3


def test_the_stored_version_2_opens_and_resumes(tmp_path):
    root, campaign = reopened("campaign-v2", tmp_path)
    np.testing.assert_array_equal(mde.Campaign(None, root / "campaign").runs().outputs, [[2, 4]])
    runs = campaign.run()
    np.testing.assert_array_equal(runs.outputs, [[2, 4, np.nan], [30, 40, 50]])
    np.testing.assert_array_equal(runs.forcing[..., 0], [[1, 2, 2], [3, 4, 5]])
    assert (runs.forcing_names, runs.time_unit) == (("rain",), "h")


@pytest.mark.parametrize(("name", "sewage"), [("campaign-v2-dated", 1), ("campaign-v3", 3)])
def test_a_dated_run_keeps_its_result_and_new_ones_run_at_their_dates(tmp_path, name, sewage):
    """Up to version 2, the model started at its own midnight under this forcing of noon."""
    pytest.importorskip("swmm.toolkit")
    root, campaign = reopened(name, tmp_path)
    assert mde.Campaign(None, root / "campaign").runs().outputs[0, -1] == pytest.approx(sewage)
    with pytest.warns(UserWarning, match="earlier release") if sewage == 1 else nullcontext():
        runs = campaign.run([[1], [2]], ["noon", "new"], forcing=root / "rain.csv")
    np.testing.assert_allclose(runs.outputs[:, -1], [sewage, 6], rtol=1e-6)
    assert campaign.counts() == (2, 0, 0)
