import pytest
from astropy.io import fits

from vip_construct.cli import main

from .raw_night import write_night


@pytest.fixture
def run(capsys):
    """Run a command; returns (status, stdout, stderr)."""

    def run(*words):
        status = main([*map(str, words), "--quiet"])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nights") / "raw"
    return folder, *write_night(folder)


@pytest.fixture
def files(planet, tmp_path):
    folder = tmp_path / "β Pic data"
    folder.mkdir()
    fits.writeto(folder / "cube.fits", planet.cube)
    fits.writeto(folder / "psf.fits", planet.psf * planet.star_flux)
    (folder / "angles.txt").write_text("\n".join(map(str, planet.angles)))
    return folder
