"""The manual's examples and the tutorials run."""

import re
import shlex
from pathlib import Path

import nbformat
import numpy as np
import pytest
from astropy.io import fits
from distributed import Client
from jupyter_client import KernelManager
from nbclient import NotebookClient

import vip_construct as vc
from vip_construct.cli import main
from vip_construct.cli.parser import build_parser
from vip_construct.studies.physical.epochs import Motion

from .helpers import background_track, cropped, distance_from, with_planets
from .workflows.test_commands import rows

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted(ROOT.glob("tutorials/*.ipynb"))
PAGES = {
    page.name: page.read_text() for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, since importing VIP takes longer than most of them."""
    manager = KernelManager()
    manager.start_kernel()
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.fixture
def execute(kernel, tmp_path):
    """Run a notebook in an empty folder, with none of an earlier one's names."""

    def run(notebook):
        start = f"import os; os.chdir({str(tmp_path)!r})\n%reset -f"
        notebook.cells.insert(0, nbformat.v4.new_code_cell(start))
        client = NotebookClient(notebook, km=kernel, timeout=600)
        client.execute()
        client.kc.stop_channels()

    return run


def finds_the_disk(fit, **_):
    assert np.all(np.abs(fit.parameters - [20, 25, 60, 30]) < 3 * fit.errors)
    assert fit.converged and fit.errors[0] < 2


def finds_the_spectrum(table, spectrum, chi_squared, **_):
    assert table["significant"][0] and table["spectrum"][0] == "flat"
    assert chi_squared < 3 * len(spectrum)
    assert np.all(spectrum["flux"] > 10 * spectrum["flux_error"])


RESULTS = {"image-a-disk.md": finds_the_disk, "reduce-an-ifs-cube.md": finds_the_spectrum}


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```python" in text])
def test_python_examples(name, betapic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("VIP_CONSTRUCT_CACHE")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[name], re.S)), names)
    assert {"frame", "maps", "table"} & set(names)
    if name in RESULTS:
        RESULTS[name](**names)


def unrun_examples(name):
    """The examples that need files, or too much time, to run as they stand."""
    return re.findall(r"```{code-block} python\n(.*?)```", PAGES[name], re.S)


def test_the_api_page_lists_every_public_name():
    names = {*vc.__all__, *vc.plots.__all__, *vc.interop.__all__} - {"plots", "interop"}
    assert names - set(re.findall(r"\w+", PAGES["api.md"])) == set()


def test_no_page_has_a_placeholder():
    assert [name for name, text in PAGES.items() if re.search(r"@\w+@|TODO", text)] == []


def test_the_sphere_example_runs_on_files_of_that_layout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wavelengths, planet = np.array([1.593, 1.667]), (15, 130, 3e-3)
    data = vc.simulate_sequence(
        5, n_frames=8, size=51, fwhm=4, wavelengths=wavelengths, planets=[planet]
    )
    Path("products").mkdir()
    fits.writeto("products/science_cube.fits", data.cube[..., :-1, :-1])  # sizes are even
    fits.writeto("products/science_derot.fits", data.angles)
    fits.writeto("products/psf_cube.fits", np.stack([data.psf[:, :-1, :-1]] * 3, axis=1))
    fits.writeto("products/wavelength.fits", 1e3 * wavelengths)
    names = {}
    exec(unrun_examples("bring-sphere-or-gpi-products.md")[0], names)
    assert names["table"]["position_angle"][0].value == pytest.approx(40, abs=2)


def test_the_mcmc_example_runs_in_miniature(betapic, execute):
    """In the kernel, since VIP's sampler changes the environment."""
    (example,) = unrun_examples("publish-a-detection.md")
    short = "nwalkers=6, niteration_min=1, niteration_limit=1"
    example = example.replace("nwalkers=50, niteration_limit=500", short)
    assert short in example
    example += "assert abs(chain[:, 0, 0].mean() - 16.5) < 1, chain"
    execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(example)]))


def test_shell_examples_parse():
    commands = re.findall(r"^vip-construct (.*)", "\n".join(PAGES.values()), re.M)
    assert (
        len({build_parser().parse_args(shlex.split(c, comments=True)).command for c in commands})
        >= 6
    )


def test_the_reduce_example_runs_as_typed(planet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    planet = cropped(planet, 20, slice(None, None, 2))
    fits.writeto("cube.fits", planet.cube)
    fits.writeto("psf.fits", planet.psf)
    np.savetxt("angles.txt", planet.angles)
    (command,) = re.findall(r"^vip-construct (reduce .*)", PAGES["command-line.md"], re.M)
    assert main(shlex.split(command)) == 0
    assert {"report.html", "contrast.csv"} <= {path.name for path in Path("result").iterdir()}


def follow(page, table):
    """Save a how-to's table and run its command, a survey in this process."""
    Path(table).write_text(re.findall(r"```text\n(.*?)```", PAGES[page], re.S)[0])
    (command,) = re.findall(r"^vip-construct (.*)", PAGES[page], re.M)
    arguments = vars(build_parser().parse_args([*shlex.split(command), "--quiet"]))
    run = arguments.pop("run")
    if arguments.pop("command") != "survey":
        return run(**arguments)
    with Client(processes=False, threads_per_worker=1, dashboard_address=None) as client:
        assert run(**arguments, client=client) == 0


@pytest.mark.usefixtures("no_drawing")
def test_pharos_stars_show_alpha_oph_b_and_only_once(alphaoph, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cubes = alphaoph.cube, *np.split(alphaoph.reference, [99])
    for name, cube in zip(("target", "first", "second"), cubes, strict=True):
        fits.writeto(f"{name}.fits", cube)
        np.savetxt(f"{name}.txt", np.zeros(len(cube)))
    follow("use-reference-stars.md", "targets.csv")
    best = rows(Path("survey/alpha_Oph/candidates.csv"))[0]
    assert np.hypot(float(best["x"]) - 24, float(best["y"]) - 30) < 1.5 and float(best["snr"]) > 5
    for name in ("calibrator_1", "calibrator_2"):
        snr = fits.getdata(f"survey/{name}/snr.fits")
        assert snr[distance_from(snr, (24, 30)) < 6].max() < 4
    used = rows(Path("survey/calibrator_2/selected_references.csv"))
    assert {row["name"] for row in used} == {"alpha Oph", "calibrator 1"}


@pytest.mark.usefixtures("no_drawing")
def test_two_epochs_tell_a_companion_from_a_background_star(empty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    track = background_track(Motion(86.82, -51.07, 60, -80, 20), [59274, 60202]) / 50
    for name, (east, north) in zip(("first", "second"), track, strict=True):
        star = complex(12 - east, -14 + north)
        places = (17, 130), (abs(star), np.angle(star, True))
        both = with_planets(empty, *((*place, 3e-3 * empty.star_flux) for place in places))
        fits.writeto(f"{name}.fits", both.cube)
    np.savetxt("angles.txt", empty.angles)
    follow("confirm-a-companion.md", "targets.csv")
    companion, star = rows(Path("survey/companions.csv"))
    assert (companion["verdict"], star["verdict"]) == ("comoving", "background")
    assert float(companion["chi2_comoving"]) < 6 and float(companion["chi2_background"]) > 100
    assert float(star["chi2_background"]) < 6
    orbit = [[*map(float, row.values())] for row in rows(Path("survey/my_star_orbitize.csv"))]
    np.testing.assert_array_equal(np.array(orbit)[:, :2], [[59274, 1], [60202, 1]])
    np.testing.assert_allclose(np.array(orbit)[:, [2, 4]], [[850, 40]] * 2, rtol=0.015)
    (candidate, *_), sources = (
        rows(Path("survey", name)) for name in ("my_star_2021-03-01/candidates.csv", "survey.csv")
    )
    assert candidate.items() <= sources[0].items() and sources[0]["name"] == "my star"
    assert Path("survey/my_star_epochs.pdf").exists()


@pytest.mark.usefixtures("no_drawing")
def test_a_planet_gets_its_mass(empty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    magnitude = np.interp(np.log(25), np.log([10, 50]), [12.25, 14.75])  # of sqrt(10) masses
    contrast = 10 ** (-0.4 * (magnitude + 5 * np.log10(2) - 5.5))
    # The star is made bright enough for that planet to stand far above the speckles.
    flux = 0.02 * empty.star_flux
    cube = with_planets(empty, (15, 40, flux)).cube
    fits.writeto("cube.fits", cube, fits.Header({"BUNIT": "MJy/sr"}))
    fits.writeto("psf.fits", empty.psf * flux / contrast)
    np.savetxt("angles.txt", empty.angles)
    follow("get-masses-and-janskys.md", "model.csv")
    planet, limits = rows(Path("result/candidates.csv"))[0], rows(Path("result/contrast.csv"))
    assert float(planet["mass_mjup"]) == pytest.approx(10**0.5, rel=0.03)
    assert float(planet["separation_au"]) == pytest.approx(15 * 0.027 * 20, rel=0.01)
    page = Path("result/report.html").read_text()
    assert limits[-1]["mass_mjup"] == "" and "not extrapolated" in page
    assert "--distance 20.0 --age 25.0 --star-mag 5.5" in page and "chance of detection" in page
    ratios = [float(row["flux_jy"]) / float(row["flux"]) for row in (planet, *limits)]
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-6)


def test_the_recipe_of_the_sector_model_runs_in_miniature(empty, tiny_unet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vc.save_model(tiny_unet, "first.npz")
    train = vc.train_sector
    monkeypatch.setattr(vc, "simulate_library", lambda: [empty])
    monkeypatch.setattr(vc, "train_sector", lambda *a, **k: train(*a, **k | {"n_samples": 160}))
    exec(unrun_examples("models.md")[0], {})
    change = vc.load_model("sector.npz").get_weights()[0] - tiny_unet.get_weights()[0]
    assert 0 < np.abs(change).max() < 0.01


@pytest.mark.filterwarnings("ignore:No epoch beat")
@pytest.mark.parametrize("page", ["models.md", "training.md"])
def test_the_recipes_for_detection_run_in_miniature(page, empty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train, short = vc.train_sector, {"n_samples": 3, "epochs": 1}
    monkeypatch.setattr("vip_construct.methods.sector.training._FEWEST_HELD_OUT", 2)
    monkeypatch.setattr(vc, "simulate_library", lambda *_, **__: [empty])
    monkeypatch.setattr(vc, "train_sector", lambda *a, **k: train(*a, **k | short))
    exec(unrun_examples(page)[-1], {})
    (path,) = tmp_path.glob("*.npz")
    assert vc.load_model(path).provenance["validation"]["gain"] > 0


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_tutorial(path, betapic, kapand, aumic, execute):
    notebook = nbformat.read(path, 4)
    execute(notebook)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_is_stored_with_its_figures_and_no_warnings(path):
    cells = nbformat.read(path, 4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]
