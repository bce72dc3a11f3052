"""What a run says of options that would serve the image better."""

import numpy as np
import pytest
import tifffile

from tests.jobs.support import invoke, noisy_picture, summary_of

pytestmark = pytest.mark.usefixtures("in_a_folder")
FAST = ("--preset", "fast", "--sigma", "5")


@pytest.mark.parametrize(("given", "is_said"), [((), True), (("--along", "none"), False)])
def test_a_stack_is_pointed_to_along_unless_the_user_chose(given, is_said):
    planes = np.stack([noisy_picture(32, 32, seed) for seed in range(2)])
    tifffile.imwrite("a.tif", planes, metadata={"axes": "ZYX"})
    result = invoke("denoise", "a.tif", "out.zarr", *FAST, *given)
    assert result.exit_code == 0
    assert ("--along Z uses its neighbours" in " ".join(result.stderr.split())) == is_said


def test_a_marker_that_matches_no_pixel_is_warned_of():
    tifffile.imwrite("a.tif", noisy_picture(32, 32).clip(1, None))
    summary = summary_of("inpaint", "a.tif", "out.zarr", "--missing", "0", *FAST)
    assert summary["warnings"] == ["No pixel was missing. Check --missing or --mask."]
