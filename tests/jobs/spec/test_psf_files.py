"""PSFs from text files, from files with channels, and from pipelines."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from crfdask import InputError
from crfdask.jobs.spec.files import read_psf
from crfdask.jobs.spec.job import make_step
from crfdask.jobs.spec.pipeline import load_pipeline
from tests.jobs.support import invoke

WEIGHTS = [[0, 0.5, 0], [1, 4, 0.25]]


@pytest.mark.parametrize(
    "text",
    [
        "0 0.5 0\n1 4 0.25",
        "# made by NumPy\n0.0e+00  5.0e-01 0\n 1 4 2.5E-1\n",
        "\ufeff0, 0.5, 0\r\n\r\n1, 4, 0.25\r\n",
        "PSF of 3 May;;\n0;0,5;0\n1;4;0,25\n;;\n",
        "0\t0,5\t0\t\n1\t4\t0,25\t",
        "0 0,5 0\n1 4 0,25",
        'X1,X2,X3\n"0","0,5","0"\n"1","4","0,25"',
        ",0,1,2\n0,0,0.5,0\n1,1,4,0.25",
        "[[0.   0.5  0.  ]\n [1.   4.   0.25]]",
    ],
)
def test_weights_as_people_save_them(tmp_path, text):
    (tmp_path / "psf.csv").write_text(text, encoding="utf-8")
    np.testing.assert_array_equal(read_psf(tmp_path / "psf.csv"), WEIGHTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,1\n1,2", "line 2: it has 2 numbers"),
        ("O,2,1\n1,2,1", "line 1: 'O' is no number"),
        ("1,2,1\n1,,1", "line 2: '' is no number"),
        ("5;1,200;5", "decimals or thousands"),
        ("1 2\n3 4\n5 6\n\n" * 2, "one plane"),
        ("weights", "no numbers"),
    ],
)
def test_doubtful_text_is_refused(tmp_path, text, message):
    (tmp_path / "psf.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_psf(tmp_path / "psf.txt")


def test_a_file_with_channels_has_a_psf_for_each(tmp_path):
    psfs = np.random.default_rng(0).random((2, 5, 5), "f4")
    tifffile.imwrite(tmp_path / "psf.ome.tif", psfs, metadata={"axes": "CYX"})
    np.testing.assert_array_equal(make_step("deblur", psf=tmp_path / "psf.ome.tif").psf.psfs, psfs)


def test_a_pipeline_finds_each_channels_file_beside_itself(tmp_path):
    stars = np.zeros((64, 64))
    stars[30, 30] = 1e4
    np.save(tmp_path / "stars.npy", ndimage.gaussian_filter(stars, 1.5) + 10)
    (tmp_path / "psf.txt").write_text("1 2 1")
    (tmp_path / "job.toml").write_text(
        'input = "a.tif"\noutput = "b.tif"\n[[steps]]\noperation = "deblur"\n'
        'psf = ["psf.txt", "none", "beads:stars.npy", "widefield"]'
    )
    text, none, beads, name = load_pipeline(tmp_path / "job.toml").jobs[0].steps[0].psf.psfs
    assert (text, none, name) == (((1, 2, 1),), "none", "widefield")
    assert np.max(beads) == pytest.approx(1 / (2 * np.pi * 1.5**2), rel=0.02)


def test_the_option_is_repeated_for_each_channel(tmp_path):
    np.save(tmp_path / "in.npy", np.ones((32, 32)))
    psfs = "--psf", "disk:1", "--psf", "none"
    assert "2 PSFs" in invoke("deblur", tmp_path / "in.npy", tmp_path / "a.tif", *psfs).stderr
